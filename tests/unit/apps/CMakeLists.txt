syngate_test(apps_test LABEL unit LINK syngate_apps)
