# Builds the CPU kernels. If this fails, pyproject.toml installs the package without them.
cmake_minimum_required(VERSION 3.20)
project(jaxsparse LANGUAGES CXX)

option(JAXSPARSE_STRICT "Turn the compiler's warnings into errors" OFF)
option(JAXSPARSE_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(NOT XLA_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
    OUTPUT_VARIABLE jaxlib_folder OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(XLA_INCLUDE_DIR "${jaxlib_folder}/include")
endif()

# `jaxsparse/native/loader.py` forms the same digest.
file(GLOB sources CONFIGURE_DEPENDS jaxsparse/native/src/*.cc jaxsparse/native/src/*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")

# A library for each instruction set, so that no code of one can end up in another.
function(add_kernels name)
  add_library(${name} MODULE jaxsparse/native/src/handlers.cc)
  set_target_properties(${name} PROPERTIES
    PREFIX "kernels_" SUFFIX ".so" CXX_STANDARD 17 CXX_STANDARD_REQUIRED ON CXX_EXTENSIONS OFF
    CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${name} SYSTEM PRIVATE "${XLA_INCLUDE_DIR}")
  target_compile_definitions(${name} PRIVATE JAXSPARSE_SOURCES="${digest}")
  # These let loops become vector code. NaN, Inf and the order of sums stay as written.
  target_compile_options(${name} PRIVATE
    ${ARGN} -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra)
  # The hot loops are unrolled by hand, so -O3 would only take half as long again to build.
  target_compile_options(${name} PRIVATE
    -O2 -ftree-vectorize $<$<CXX_COMPILER_ID:GNU>:-fvect-cost-model=dynamic>)
  if(JAXSPARSE_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(JAXSPARSE_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE
      ${sanitizers} -O1 -fno-tree-vectorize -g1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION jaxsparse/native)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernels(avx2 -mavx2 -mfma)
endif()
