install(TARGETS rlbpf RUNTIME DESTINATION bin)

# scripts/package runs the same script, so the package and an install hold the same files.
install(CODE "set(install_files [[${PROJECT_SOURCE_DIR}/packaging/install-files]])")
install(CODE [[
  get_filename_component(prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
  execute_process(COMMAND "${install_files}" "$<TARGET_FILE:rlbpf>" "${prefix}"
                  OUTPUT_VARIABLE paths OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  string(REPLACE "\n" ";" paths "${paths}")
  foreach(path IN LISTS paths)
    message(STATUS "Installing: $ENV{DESTDIR}${path}")
    list(APPEND CMAKE_INSTALL_MANIFEST_FILES "${path}")
  endforeach()
]])
