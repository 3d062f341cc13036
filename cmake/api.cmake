# rlbpf_api: the code generated from include/rlbpf/*.proto.
set(generated_sources)
foreach(name control fleet ratelimit reports state)
  list(APPEND protos ${PROJECT_SOURCE_DIR}/include/rlbpf/${name}.proto)
  list(APPEND generated_sources ${RLBPF_GENERATED}/rlbpf/${name}.pb.cc)
  list(APPEND generated_headers ${RLBPF_GENERATED}/rlbpf/${name}.pb.h)
endforeach()
list(APPEND generated_sources ${RLBPF_GENERATED}/rlbpf/control.grpc.pb.cc)
list(APPEND generated_headers ${RLBPF_GENERATED}/rlbpf/control.grpc.pb.h)

add_custom_command(
  OUTPUT ${generated_sources} ${generated_headers}
  COMMAND protobuf::protoc -I${PROJECT_SOURCE_DIR}/include --cpp_out=${RLBPF_GENERATED} --grpc_out=${RLBPF_GENERATED}
          --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${protos}
  DEPENDS ${protos})
add_library(rlbpf_api STATIC ${generated_sources})
target_compile_options(rlbpf_api PRIVATE -O0)
set_target_properties(rlbpf_api PROPERTIES UNITY_BUILD OFF)
target_include_directories(rlbpf_api SYSTEM PUBLIC ${RLBPF_GENERATED})
target_link_libraries(rlbpf_api PUBLIC gRPC::grpc++_reflection gRPC::grpc++ protobuf::libprotobuf)
