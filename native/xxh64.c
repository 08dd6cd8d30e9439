// Implements the XXH64 hash with seed 0, from its specification. The caller keeps the hash's state
// in a buffer, so several threads can take turns updating one hash, which the xxhash-addon package
// does not allow. The tests compare this code with that package.
#define NAPI_VERSION 8
#include <node_api.h>
#include <string.h>

enum { LANES = 4, STRIPE = 32 };

static const uint64_t PRIME1 = 0x9E3779B185EBCA87u, PRIME2 = 0xC2B2AE3D27D4EB4Fu,
                      PRIME3 = 0x165667B19E3779F9u, PRIME4 = 0x85EBCA77C2B2AE63u,
                      PRIME5 = 0x27D4EB2F165667C5u;

// The state of a hash in progress. A State filled with zeros stands for an empty input.
typedef struct {
  uint64_t length, lanes[LANES];
  uint8_t pending[STRIPE];
} State;

static inline uint64_t rotate(uint64_t value, int bits) {
  return value << bits | value >> (64 - bits);
}

static inline uint64_t read32(const uint8_t *at) {
  return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static inline uint64_t read64(const uint8_t *at) { return read32(at) | read32(at + 4) << 32; }

static inline uint64_t mix(uint64_t lane, uint64_t word) {
  return rotate(lane + word * PRIME2, 31) * PRIME1;
}

static void add_stripes(uint64_t *lanes, const uint8_t *bytes, size_t count) {
  uint64_t a = lanes[0], b = lanes[1], c = lanes[2], d = lanes[3];
  for (; count > 0; count--, bytes += STRIPE) {
    a = mix(a, read64(bytes));
    b = mix(b, read64(bytes + 8));
    c = mix(c, read64(bytes + 16));
    d = mix(d, read64(bytes + 24));
  }
  lanes[0] = a, lanes[1] = b, lanes[2] = c, lanes[3] = d;
}

static void update(State *state, const uint8_t *bytes, size_t length) {
  if (length == 0) return;
  if (state->length == 0) *state = (State){.lanes = {PRIME1 + PRIME2, PRIME2, 0, 0 - PRIME1}};
  const size_t held = state->length % STRIPE, room = STRIPE - held;
  state->length += length;
  memcpy(state->pending + held, bytes, length < room ? length : room);
  if (length < room) return;
  add_stripes(state->lanes, state->pending, 1);
  const size_t stripes = (length - room) / STRIPE, rest = (length - room) % STRIPE;
  add_stripes(state->lanes, bytes + room, stripes);
  memcpy(state->pending, bytes + length - rest, rest);
}

static uint64_t digest(const State *state) {
  const uint64_t *lanes = state->lanes;
  uint64_t sum = PRIME5;
  if (state->length >= STRIPE) {
    sum = rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
    for (int i = 0; i < LANES; i++) sum = (sum ^ mix(0, lanes[i])) * PRIME1 + PRIME4;
  }
  sum += state->length;
  const uint8_t *at = state->pending, *end = at + state->length % STRIPE;
  for (; end - at >= 8; at += 8) sum = rotate(sum ^ mix(0, read64(at)), 27) * PRIME1 + PRIME4;
  for (; end - at >= 4; at += 4) sum = rotate(sum ^ read32(at) * PRIME1, 23) * PRIME2 + PRIME3;
  for (; at < end; at++) sum = rotate(sum ^ *at * PRIME5, 11) * PRIME1;
  sum = (sum ^ sum >> 33) * PRIME2;
  sum = (sum ^ sum >> 29) * PRIME3;
  return sum ^ sum >> 32;
}

bool get_bytes(napi_env env, napi_value value, uint8_t **bytes, size_t *length);

// Implements the JavaScript function xxh64(state, bytes). It updates `state` with the bytes, and
// returns the hash of all input so far as a BigInt.
static napi_value xxh64(napi_env env, napi_callback_info info) {
  size_t argc = 2, state_length, length;
  napi_value argv[2], result = NULL;
  uint8_t *saved, *bytes;
  State state;
  if (napi_get_cb_info(env, info, &argc, argv, NULL, NULL) != napi_ok ||
      !get_bytes(env, argv[0], &saved, &state_length) || state_length != sizeof state ||
      !get_bytes(env, argv[1], &bytes, &length)) {
    napi_throw_range_error(env, NULL, "xxh64 takes a state of 72 bytes, and bytes");
    return NULL;
  }
  memcpy(&state, saved, sizeof state);
  update(&state, bytes, length);
  memcpy(saved, &state, sizeof state);
  napi_create_bigint_uint64(env, digest(&state), &result);
  return result;
}

bool export_xxh64(napi_env env, napi_value exports) {
  napi_value function;
  return napi_create_function(env, "xxh64", NAPI_AUTO_LENGTH, xxh64, NULL, &function) == napi_ok &&
         napi_set_named_property(env, exports, "xxh64", function) == napi_ok;
}
