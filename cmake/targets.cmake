set(RLBPF_GENERATED ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${RLBPF_GENERATED})

# A library of every source in daemon/<name>/, linked to the further arguments.
function(rlbpf_library name)
  file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/daemon/${name}/*.cpp)
  add_library(rlbpf_${name} STATIC ${sources})
  target_include_directories(rlbpf_${name} PUBLIC ${PROJECT_SOURCE_DIR}/daemon ${PROJECT_SOURCE_DIR}/include)
  target_include_directories(rlbpf_${name} SYSTEM PUBLIC ${RLBPF_GENERATED})
  target_compile_options(rlbpf_${name} PRIVATE ${RLBPF_WARNINGS})
  target_link_libraries(rlbpf_${name} PUBLIC ${ARGN})
endfunction()

# Compiles a BPF source and gives <target> its skeleton as <name>.skel.h.
function(rlbpf_bpf_skeleton target name source)
  set(object ${RLBPF_GENERATED}/${name}.bpf.o)
  set(header ${RLBPF_GENERATED}/${name}.skel.h)
  add_custom_command(
    OUTPUT ${header}
    COMMAND ${BPF_CLANG} -target bpf -mcpu=v3 -O2 -g ${RLBPF_WARNINGS} -MD -MF ${object}.d -MT ${header}
            -ffile-prefix-map=${PROJECT_SOURCE_DIR}=. -I${PROJECT_SOURCE_DIR}/include -I${PROJECT_SOURCE_DIR}/bpf
            -I/usr/include/${CMAKE_LIBRARY_ARCHITECTURE} -c ${source} -o ${object}.full
    COMMAND ${BPFTOOL} gen object ${object} ${object}.full
    COMMAND ${BPFTOOL} gen skeleton ${object} name ${name}_bpf > ${header}
    DEPENDS ${source}
    DEPFILE ${object}.d)
  target_sources(${target} PRIVATE ${header})
endfunction()

# Writes <name>.inc: the text of <file> as a C++ string literal.
function(rlbpf_embed_text name file)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${file})
  file(READ ${file} text)
  file(CONFIGURE OUTPUT ${RLBPF_GENERATED}/${name}.inc CONTENT "R\"embedded(@text@)embedded\"\n" @ONLY)
endfunction()
