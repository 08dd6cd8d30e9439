// The few OpenSSL functions that the kernel calls. They come from the Node that loads it. They are
// declared here because some builds of Node, such as Homebrew's, come without OpenSSL's headers.
// These signatures and numbers are the same in OpenSSL 1.1 and 3.
#include <stddef.h>

typedef struct evp_cipher_ctx_st EVP_CIPHER_CTX;
typedef struct evp_cipher_st EVP_CIPHER;
typedef struct engine_st ENGINE;

enum { EVP_CTRL_AEAD_GET_TAG = 0x10, EVP_CTRL_AEAD_SET_TAG = 0x11 };

const EVP_CIPHER *EVP_aes_256_gcm(void);
EVP_CIPHER_CTX *EVP_CIPHER_CTX_new(void);
void EVP_CIPHER_CTX_free(EVP_CIPHER_CTX *context);
int EVP_CIPHER_CTX_ctrl(EVP_CIPHER_CTX *context, int command, int number, void *data);
int EVP_CipherInit_ex(EVP_CIPHER_CTX *context, const EVP_CIPHER *cipher, ENGINE *engine,
                      const unsigned char *key, const unsigned char *iv, int encrypting);
int EVP_CipherUpdate(EVP_CIPHER_CTX *context, unsigned char *output, int *output_length,
                     const unsigned char *input, int input_length);
int EVP_CipherFinal_ex(EVP_CIPHER_CTX *context, unsigned char *output, int *output_length);
int CRYPTO_memcmp(const void *one, const void *other, size_t length);
void OPENSSL_cleanse(void *memory, size_t length);
