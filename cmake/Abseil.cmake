# Finds Abseil, or else unpacks a pinned copy and sets CANS_ABSEIL_SOURCE. Only the engine alone can use
# that copy: gRPC must have the Abseil that it was built with.

set(cans_abseil 20240722.0)
set(cans_abseil_url https://github.com/abseil/abseil-cpp/archive/refs/tags/${cans_abseil}.tar.gz)
set(cans_abseil_hashes
  f50e5ac311a81382da7fa75b97310e4b9006474f9560ac46f54a9967f07d4ae3   # The archive at that address.
  df6d1f5ef540725f3851201176a60486aab332410788465c9877910bb471c34a)  # Debian's abseil_*.orig.tar.gz

set(cans_archive "$ENV{CANS_ABSEIL_ARCHIVE}")
if(NOT CANS_ENGINE_ONLY OR NOT cans_archive)
  find_package(absl CONFIG QUIET)
  if(absl_FOUND)
    return()
  elseif(NOT CANS_ENGINE_ONLY)
    cans_lacks("The Abseil that gRPC was built with. Install libabsl-dev.")
    return()
  endif()
endif()

set(cans_folder ${PROJECT_BINARY_DIR}/abseil)
set(cans_cause "")
if(NOT cans_archive)
  set(cans_archive ${cans_folder}/archive.tar.gz)
  if(NOT EXISTS ${cans_archive})
    file(DOWNLOAD ${cans_abseil_url} ${cans_archive} STATUS cans_status TLS_VERIFY ON INACTIVITY_TIMEOUT 30)
    list(POP_FRONT cans_status cans_failed)
    if(cans_failed)
      set(cans_cause "It is not installed, and its download failed: ${cans_status}")
    endif()
  endif()
elseif(NOT IS_ABSOLUTE "${cans_archive}" OR NOT EXISTS "${cans_archive}" OR IS_DIRECTORY "${cans_archive}")
  set(cans_cause "CANS_ABSEIL_ARCHIVE is ${cans_archive}, which is not the full path of a file")
endif()
if(NOT cans_cause)
  file(SHA256 "${cans_archive}" cans_hash)
  if(NOT cans_hash IN_LIST cans_abseil_hashes)
    set(cans_cause "${cans_archive} is not version ${cans_abseil}: its SHA-256 is ${cans_hash}")
  endif()
endif()
if(cans_cause)
  file(REMOVE ${cans_folder}/archive.tar.gz)
  cans_lacks("Abseil. ${cans_cause}. Fetch ${cans_abseil_url} and set CANS_ABSEIL_ARCHIVE to its full path. "
             "Or install libabsl-dev, or conda's libabseil.")
  return()
endif()

file(ARCHIVE_EXTRACT INPUT "${cans_archive}" DESTINATION ${cans_folder})
file(GLOB CANS_ABSEIL_SOURCE ${cans_folder}/abseil-*${cans_abseil})
