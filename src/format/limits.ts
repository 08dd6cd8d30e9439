/** The format's own limit. Data and skippable blocks stream, so they may reach it. */
export const MAX_BLOCK_LENGTH = 0xffffffff;

/** Any block that is held in memory. */
export const MAX_BUFFERED_BLOCK = 16 << 20;

export const MAX_NAME_BYTES = 64 << 10;

export const MAX_RSA_BITS = 16384;

/** A public key, wrapped key or signature of the largest modulus, with room for DER framing. */
export const MAX_KEY_FIELD_BYTES = MAX_RSA_BITS / 8 + 64;

/** A wrap of any kind but RSA. */
export const MAX_WRAP_BYTES = 64 << 10;

export const MAX_RECIPIENTS_PER_KEY = 4096;

/** The seal's closing block holds 64 bytes a key, and must fit in a buffered block. */
export const MAX_SEALED_KEYS = 250_000;
