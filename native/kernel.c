// Encrypts or decrypts a batch of sio fragments with the OpenSSL inside Node, reusing one cipher context.
// The portable cipher in src/codec/cipher.ts does the same job, and the tests compare the two.
#define NAPI_VERSION 8
#include <node_api.h>
#include <stdlib.h>
#include <string.h>

#include "openssl.h"

enum { FRAGMENT = 16384, TAG = 16, KEY = 32, NONCE = 8, FINAL_FLAG = 0x80, ARGUMENTS = 7 };

// Each thread has one Engine. It remembers the last key, because setting up a key takes longer than
// encrypting a small file.
typedef struct {
  EVP_CIPHER_CTX *context;
  uint8_t key[KEY];
  bool keyed;
} Engine;

typedef struct {
  bool encrypting, final;
  uint8_t *key, *input, *output, iv[NONCE + 4];
  uint32_t counter;
  size_t input_length, fragments;
} Batch;

// Encrypts or decrypts one GCM message, and returns whether that succeeded. Encrypting writes the
// authentication tag to `tag`, and decrypting checks the message against `tag`.
static bool message(EVP_CIPHER_CTX *context, Batch *batch, bool encrypting, uint32_t counter,
                    const uint8_t *aad, int aad_length, const uint8_t *input, int length,
                    uint8_t *output, uint8_t *tag) {
  int written;
  uint8_t nothing[TAG];
  for (int i = 0; i < 4; i++) batch->iv[NONCE + i] = (uint8_t)(counter >> (8 * i));
  return EVP_CipherInit_ex(context, NULL, NULL, NULL, batch->iv, encrypting) == 1 &&
         (aad_length == 0 || EVP_CipherUpdate(context, NULL, &written, aad, aad_length) == 1) &&
         (length == 0 || EVP_CipherUpdate(context, output, &written, input, length) == 1) &&
         (encrypting || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG, tag) == 1) &&
         EVP_CipherFinal_ex(context, nothing, &written) == 1 &&
         (!encrypting || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG, tag) == 1);
}

static bool use_key(Engine *engine, const uint8_t *key) {
  if (engine->keyed && CRYPTO_memcmp(engine->key, key, KEY) == 0) return true;
  memcpy(engine->key, key, KEY);
  return engine->keyed = EVP_CipherInit_ex(engine->context, NULL, NULL, key, NULL, 1) == 1;
}

// Encrypts or decrypts a batch, and returns how many fragments it completed, or -1 if OpenSSL
// itself failed. Decryption stops at the first fragment that fails authentication.
static int64_t process(Engine *engine, Batch *batch) {
  const size_t input_step = batch->encrypting ? FRAGMENT : FRAGMENT + TAG;
  const size_t output_step = batch->encrypting ? FRAGMENT + TAG : FRAGMENT;
  uint8_t aad[1 + TAG];
  // Each fragment goes to `scratch` first, so that it reaches the output only once it has been
  // authenticated. The extra copy also saves time, because the cipher's own writes are slow on
  // memory that another core has cached.
  uint8_t scratch[FRAGMENT + TAG];
  if (!use_key(engine, batch->key) ||
      !message(engine->context, batch, true, 0, NULL, 0, NULL, 0, NULL, aad + 1))
    return -1;

  size_t done = 0;
  for (; done < batch->fragments; done++) {
    const bool last = done + 1 == batch->fragments;
    uint8_t *input = batch->input + done * input_step;
    size_t length = last ? batch->input_length - done * input_step : input_step;
    if (!batch->encrypting) {
      if (length < TAG) break;
      length -= TAG;
    }
    aad[0] = last && batch->final ? FINAL_FLAG : 0;
    uint8_t *tag = (batch->encrypting ? scratch : input) + length;
    if (!message(engine->context, batch, batch->encrypting, batch->counter + (uint32_t)done, aad,
                 sizeof aad, input, (int)length, scratch, tag)) {
      OPENSSL_cleanse(scratch, length);
      if (batch->encrypting) return -1;
      break;
    }
    const size_t size = length + (batch->encrypting ? TAG : 0);
    if (size > 0) memcpy(batch->output + done * output_step, scratch, size);
  }
  return (int64_t)done;
}

// Gets the address and length of a Uint8Array. Returns false if `value` is anything else.
bool get_bytes(napi_env env, napi_value value, uint8_t **bytes, size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, (void **)bytes, NULL, NULL) == napi_ok &&
         type == napi_uint8_array;
}

// Fills in `batch` from the JavaScript arguments. Returns NULL, or a message if they are invalid.
static const char *parse(napi_env env, napi_value *argv, Batch *batch) {
  uint8_t *nonce;
  size_t key_length, nonce_length, room;
  double counter;
  if (napi_get_value_bool(env, argv[0], &batch->encrypting) != napi_ok ||
      !get_bytes(env, argv[1], &batch->key, &key_length) ||
      !get_bytes(env, argv[2], &nonce, &nonce_length) ||
      napi_get_value_double(env, argv[3], &counter) != napi_ok ||
      napi_get_value_bool(env, argv[4], &batch->final) != napi_ok ||
      !get_bytes(env, argv[5], &batch->input, &batch->input_length) ||
      !get_bytes(env, argv[6], &batch->output, &room))
    return "an argument has the wrong type";
  if (key_length != KEY || nonce_length != NONCE) return "wrong key or nonce length";

  const size_t step = batch->encrypting ? FRAGMENT : FRAGMENT + TAG;
  const size_t length = batch->input_length, whole = length / step, rest = length % step;
  if (!batch->final && (whole == 0 || rest > 0)) return "only a final batch may be partial";
  batch->fragments = whole + (rest > 0 || whole == 0);
  if (!(counter >= 1 && counter + (double)batch->fragments - 1 <= UINT32_MAX) ||
      counter != (uint32_t)counter)
    return "the fragment counter is out of range";
  const size_t needed = batch->encrypting ? length + batch->fragments * TAG
                                       : whole * FRAGMENT + (rest > TAG ? rest - TAG : 0);
  if (room < needed) return "the output is too short";
  const uintptr_t from = (uintptr_t)batch->input, to = (uintptr_t)batch->output;
  if (length > 0 && from < to + needed && to < from + length) return "input and output overlap";

  batch->counter = (uint32_t)counter;
  memcpy(batch->iv, nonce, NONCE);
  return NULL;
}

// Implements the JavaScript function run(encrypting, key, nonce, counter, final, input, output),
// which returns the result of `process`. It throws a RangeError for invalid arguments.
static napi_value run(napi_env env, napi_callback_info info) {
  size_t argc = ARGUMENTS;
  napi_value argv[ARGUMENTS], value = NULL;
  void *engine;
  Batch batch;
  if (napi_get_cb_info(env, info, &argc, argv, NULL, &engine) != napi_ok) return NULL;
  const char *problem = parse(env, argv, &batch);
  if (problem) napi_throw_range_error(env, NULL, problem);
  else napi_create_int64(env, process(engine, &batch), &value);
  return value;
}

static void free_engine(void *data) {
  Engine *engine = data;
  EVP_CIPHER_CTX_free(engine->context);
  OPENSSL_cleanse(engine, sizeof *engine);
  free(engine);
}

bool export_system_calls(napi_env env, napi_value exports);
bool export_xxh64(napi_env env, napi_value exports);
bool export_crc32c(napi_env env, napi_value exports);

NAPI_MODULE_INIT() {
  Engine *engine = calloc(1, sizeof *engine);
  napi_value function;
  if (engine == NULL || napi_add_env_cleanup_hook(env, free_engine, engine) != napi_ok ||
      (engine->context = EVP_CIPHER_CTX_new()) == NULL ||
      EVP_CipherInit_ex(engine->context, EVP_aes_256_gcm(), NULL, NULL, NULL, 1) != 1 ||
      napi_create_function(env, "run", NAPI_AUTO_LENGTH, run, engine, &function) != napi_ok ||
      napi_set_named_property(env, exports, "run", function) != napi_ok ||
      !export_xxh64(env, exports) || !export_crc32c(env, exports) ||
      !export_system_calls(env, exports)) {
    napi_throw_error(env, NULL, "AES-256-GCM is not available");
    return NULL;
  }
  return exports;
}
