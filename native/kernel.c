// Seals or opens a batch of sio fragments with the OpenSSL inside Node, reusing one cipher context.
// src/crypto/portable-cipher.ts does the same job, and the tests hold the two together.
#define NAPI_VERSION 8
#include <node_api.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

enum { FRAGMENT = 16384, TAG = 16, KEY = 32, NONCE = 8, FINAL_FLAG = 0x80, ARGUMENTS = 8 };

typedef struct {
  const EVP_CIPHER *cipher;
  bool sealing, final;
  uint8_t key[KEY], iv[NONCE + 4];
  uint32_t counter;
  uint8_t *input, *output;
  size_t input_length, fragments, done;
  bool broken;
  napi_ref held[2];
  napi_deferred deferred;
  napi_async_work work;
} Batch;

// One GCM message. Sealing writes `tag`; opening checks it.
static bool message(EVP_CIPHER_CTX *context, Batch *batch, bool sealing, uint32_t counter,
                    const uint8_t *aad, int aad_length, const uint8_t *input, int length,
                    uint8_t *output, uint8_t *tag) {
  int written;
  uint8_t nothing[TAG];
  for (int i = 0; i < 4; i++) batch->iv[NONCE + i] = (uint8_t)(counter >> (8 * i));
  return EVP_CipherInit_ex(context, NULL, NULL, NULL, batch->iv, sealing) == 1 &&
         (aad_length == 0 || EVP_CipherUpdate(context, NULL, &written, aad, aad_length) == 1) &&
         (length == 0 || EVP_CipherUpdate(context, output, &written, input, length) == 1) &&
         (sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG, tag) == 1) &&
         EVP_CipherFinal_ex(context, nothing, &written) == 1 &&
         (!sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG, tag) == 1);
}

static void process(napi_env unused, void *data) {
  (void)unused;
  Batch *batch = data;
  const size_t input_step = batch->sealing ? FRAGMENT : FRAGMENT + TAG;
  const size_t output_step = batch->sealing ? FRAGMENT + TAG : FRAGMENT;
  uint8_t aad[1 + TAG];
  // A fragment reaches the output only once it has passed. The copy also saves time: the cipher's own
  // stores are slow on memory that another core has cached.
  uint8_t scratch[FRAGMENT + TAG];
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  batch->broken = context == NULL ||
                  EVP_CipherInit_ex(context, batch->cipher, NULL, batch->key, NULL, 1) != 1 ||
                  !message(context, batch, true, 0, NULL, 0, NULL, 0, NULL, aad + 1);

  for (; !batch->broken && batch->done < batch->fragments; batch->done++) {
    const bool last = batch->done + 1 == batch->fragments;
    uint8_t *input = batch->input + batch->done * input_step;
    size_t length = last ? batch->input_length - batch->done * input_step : input_step;
    if (!batch->sealing) {
      if (length < TAG) break;
      length -= TAG;
    }
    aad[0] = last && batch->final ? FINAL_FLAG : 0;
    uint8_t *tag = (batch->sealing ? scratch : input) + length;
    if (!message(context, batch, batch->sealing, batch->counter + (uint32_t)batch->done, aad,
                 sizeof aad, input, (int)length, scratch, tag)) {
      OPENSSL_cleanse(scratch, length);
      batch->broken = batch->sealing;
      break;
    }
    memcpy(batch->output + batch->done * output_step, scratch, length + (batch->sealing ? TAG : 0));
  }
  EVP_CIPHER_CTX_free(context);
  OPENSSL_cleanse(batch->key, KEY);
}

static bool get_bytes(napi_env env, napi_value value, uint8_t **bytes, size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, (void **)bytes, NULL, NULL) == napi_ok &&
         type == napi_uint8_array;
}

// Fills in `batch`, or says what is wrong with the arguments.
static const char *parse(napi_env env, napi_value *argv, Batch *batch, bool *background) {
  uint8_t *key, *nonce;
  size_t key_length, nonce_length, room;
  double counter;
  if (napi_get_value_bool(env, argv[0], &batch->sealing) != napi_ok ||
      !get_bytes(env, argv[1], &key, &key_length) ||
      !get_bytes(env, argv[2], &nonce, &nonce_length) ||
      napi_get_value_double(env, argv[3], &counter) != napi_ok ||
      napi_get_value_bool(env, argv[4], &batch->final) != napi_ok ||
      !get_bytes(env, argv[5], &batch->input, &batch->input_length) ||
      !get_bytes(env, argv[6], &batch->output, &room) ||
      napi_get_value_bool(env, argv[7], background) != napi_ok)
    return "an argument has the wrong type";
  if (key_length != KEY || nonce_length != NONCE) return "wrong key or nonce length";

  const size_t step = batch->sealing ? FRAGMENT : FRAGMENT + TAG;
  const size_t length = batch->input_length, whole = length / step, rest = length % step;
  if (!batch->final && (whole == 0 || rest > 0)) return "only a final batch may be partial";
  batch->fragments = whole + (rest > 0 || whole == 0);
  if (!(counter >= 1 && counter + (double)batch->fragments - 1 <= UINT32_MAX) ||
      counter != (uint32_t)counter)
    return "the fragment counter is out of range";
  const size_t needed = batch->sealing ? length + batch->fragments * TAG
                                       : whole * FRAGMENT + (rest > TAG ? rest - TAG : 0);
  if (room < needed) return "the output is too short";
  const uintptr_t from = (uintptr_t)batch->input, to = (uintptr_t)batch->output;
  if (length > 0 && from < to + needed && to < from + length) return "input and output overlap";

  batch->counter = (uint32_t)counter;
  memcpy(batch->key, key, KEY);
  memcpy(batch->iv, nonce, NONCE);
  return NULL;
}

// The count of fragments done, or -1 if OpenSSL itself failed.
static napi_value result(napi_env env, const Batch *batch) {
  napi_value value = NULL;
  napi_create_int64(env, batch->broken ? -1 : (int64_t)batch->done, &value);
  return value;
}

static void discard(napi_env env, Batch *batch) {
  for (int i = 0; i < 2; i++)
    if (batch->held[i]) napi_delete_reference(env, batch->held[i]);
  if (batch->work) napi_delete_async_work(env, batch->work);
  OPENSSL_cleanse(batch->key, KEY);
  free(batch);
}

static void complete(napi_env env, napi_status status, void *data) {
  Batch *batch = data;
  batch->broken |= status != napi_ok;
  napi_resolve_deferred(env, batch->deferred, result(env, batch));
  discard(env, batch);
}

// The references keep both buffers alive while another thread works on them.
static napi_value enqueue(napi_env env, Batch *batch, napi_value input, napi_value output) {
  napi_value name, promise;
  if (napi_create_reference(env, input, 1, &batch->held[0]) == napi_ok &&
      napi_create_reference(env, output, 1, &batch->held[1]) == napi_ok &&
      napi_create_string_utf8(env, "estream", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, process, complete, batch, &batch->work) == napi_ok &&
      napi_create_promise(env, &batch->deferred, &promise) == napi_ok &&
      napi_queue_async_work(env, batch->work) == napi_ok)
    return promise;
  discard(env, batch);
  napi_throw_error(env, NULL, "cannot queue a batch");
  return NULL;
}

// run(sealing, key, nonce, counter, final, input, output, background): a count, or its promise.
static napi_value run(napi_env env, napi_callback_info info) {
  size_t argc = ARGUMENTS;
  napi_value argv[ARGUMENTS], value = NULL;
  void *cipher;
  bool background;
  Batch *batch = calloc(1, sizeof *batch);
  if (batch == NULL || napi_get_cb_info(env, info, &argc, argv, NULL, &cipher) != napi_ok) {
    free(batch);
    napi_throw_error(env, NULL, "cannot start a batch");
    return NULL;
  }
  batch->cipher = cipher;
  const char *problem = parse(env, argv, batch, &background);
  if (problem) {
    napi_throw_range_error(env, NULL, problem);
  } else if (background) {
    return enqueue(env, batch, argv[5], argv[6]);
  } else {
    process(env, batch);
    value = result(env, batch);
  }
  discard(env, batch);
  return value;
}

bool export_system_calls(napi_env env, napi_value exports);

NAPI_MODULE_INIT() {
  // Fetched once and kept: the look-up costs more than sealing a small file.
  EVP_CIPHER *cipher = EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL);
  napi_value function;
  if (cipher == NULL ||
      napi_create_function(env, "run", NAPI_AUTO_LENGTH, run, cipher, &function) != napi_ok ||
      napi_set_named_property(env, exports, "run", function) != napi_ok ||
      !export_system_calls(env, exports)) {
    napi_throw_error(env, NULL, "AES-256-GCM is not available");
    return NULL;
  }
  return exports;
}
