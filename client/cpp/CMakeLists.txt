add_library(cans_client STATIC client.cc connection.cc credentials.cc dispatcher.cc endings.cc
  job_stream.cc sender.cc target.cc)
add_library(cans::client ALIAS cans_client)
target_link_libraries(cans_client PUBLIC cans_base PRIVATE cans_proto)
