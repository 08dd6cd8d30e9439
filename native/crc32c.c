// CRC-32C by the processor's own instruction. Where there is none, the kernel leaves this function
// out, and src/codec/checksums.ts uses a table. The tests compare the two.
#define NAPI_VERSION 8
#include <node_api.h>
#include <string.h>

#if defined(__x86_64__)
#include <cpuid.h>

static bool has_instruction(void) {
  unsigned a, b, c, d;
  return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_SSE4_2);
}
#define ADD_WORD(sum, word) __asm__("crc32q %1, %0" : "+r"(sum) : "r"(word))
#define ADD_BYTE(sum, byte) __asm__("crc32b %1, %k0" : "+r"(sum) : "r"(byte))

#elif defined(__AARCH64EL__) && (defined(__linux__) || defined(__APPLE__))
#ifdef __linux__
#include <sys/auxv.h>

enum { CRC32_CAPABILITY = 1 << 7 };
static bool has_instruction(void) { return getauxval(AT_HWCAP) & CRC32_CAPABILITY; }
#else
static bool has_instruction(void) { return true; }
#endif
#define ADD_WORD(sum, word) \
  __asm__(".arch_extension crc\ncrc32cx %w0, %w0, %x1" : "+r"(sum) : "r"(word))
#define ADD_BYTE(sum, byte) \
  __asm__(".arch_extension crc\ncrc32cb %w0, %w0, %w1" : "+r"(sum) : "r"(byte))
#endif

#ifdef ADD_WORD
bool get_bytes(napi_env env, napi_value value, uint8_t **bytes, size_t *length);

// crc32c(bytes)
static napi_value crc32c(napi_env env, napi_callback_info info) {
  size_t argc = 1, length, at = 0;
  napi_value argument, result = NULL;
  uint8_t *bytes;
  uint64_t sum = UINT32_MAX, word;
  if (napi_get_cb_info(env, info, &argc, &argument, NULL, NULL) != napi_ok ||
      !get_bytes(env, argument, &bytes, &length)) {
    napi_throw_range_error(env, NULL, "crc32c takes bytes");
    return NULL;
  }
  for (; at + sizeof word <= length; at += sizeof word) {
    memcpy(&word, bytes + at, sizeof word);
    ADD_WORD(sum, word);
  }
  for (; at < length; at++) ADD_BYTE(sum, bytes[at]);
  napi_create_uint32(env, ~(uint32_t)sum, &result);
  return result;
}

bool export_crc32c(napi_env env, napi_value exports) {
  napi_value function;
  if (!has_instruction()) return true;
  return napi_create_function(env, "crc32c", NAPI_AUTO_LENGTH, crc32c, NULL, &function) == napi_ok &&
         napi_set_named_property(env, exports, "crc32c", function) == napi_ok;
}
#else
bool export_crc32c(napi_env env, napi_value exports) { return env && exports; }
#endif
