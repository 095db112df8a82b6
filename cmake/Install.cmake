# What `cmake --install` installs of the daemon, and the Debian package that `cpack` makes of it.
set(packaging ${PROJECT_SOURCE_DIR}/packaging)
install(TARGETS syngate COMPONENT daemon)
install(FILES ${PROJECT_BINARY_DIR}/syngate.8
        DESTINATION ${CMAKE_INSTALL_MANDIR}/man8 COMPONENT daemon)
install(FILES ${PROJECT_BINARY_DIR}/syngate.bash RENAME syngate
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions COMPONENT daemon)
install(FILES ${packaging}/syngate.service DESTINATION lib/systemd/system COMPONENT daemon)
install(FILES ${packaging}/syngate.toml ${packaging}/alerts.yml
        DESTINATION ${CMAKE_INSTALL_DATADIR}/syngate COMPONENT daemon)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT daemon)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The syngate project")
set(CPACK_PACKAGE_DESCRIPTION
    "syngate answers SYN floods in XDP while TCP Fast Open, Multipath TCP and the
User Timeout Option keep working.")
set(CPACK_STRIP_FILES ON)
set(CPACK_COMPONENTS_ALL daemon)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_DAEMON_PACKAGE_NAME syngate)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA
    ${packaging}/debian/postinst ${packaging}/debian/prerm ${packaging}/debian/postrm)
include(CPack)
