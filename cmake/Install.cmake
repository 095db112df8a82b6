# What `cmake --install` installs of the daemon. scripts/package.sh starts from this.
set(packaging ${PROJECT_SOURCE_DIR}/packaging)
install(TARGETS syngate COMPONENT daemon)
install(FILES ${PROJECT_BINARY_DIR}/syngate.8
        DESTINATION ${CMAKE_INSTALL_MANDIR}/man8 COMPONENT daemon)
install(FILES ${PROJECT_BINARY_DIR}/syngate.bash RENAME syngate
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions COMPONENT daemon)
install(FILES ${packaging}/syngate.service DESTINATION lib/systemd/system COMPONENT daemon)
install(FILES ${packaging}/syngate.toml ${packaging}/alerts.yml ${packaging}/dashboard.json
        DESTINATION ${CMAKE_INSTALL_DATADIR}/syngate COMPONENT daemon)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT daemon)
