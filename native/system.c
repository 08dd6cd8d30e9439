// The few system calls that Node lacks. Each takes descriptors, and gives 0 or a negative errno.
// src/native.ts lists them, and every caller has a way to do without.
#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <node_api.h>

#ifdef __linux__
#include <errno.h>
#include <sys/file.h>
#include <sys/xattr.h>

static int try_lock(int fd, int unused) {
  (void)unused;
  return flock(fd, LOCK_EX | LOCK_NB);
}

// Where `from` has no ACL, `to` loses the one that it inherited from its folder.
static int copy_acl(int from, int to) {
  static const char name[] = "system.posix_acl_access";
  char acl[65536];
  const ssize_t size = fgetxattr(from, name, acl, sizeof acl);
  if (size >= 0) return fsetxattr(to, name, acl, (size_t)size, 0);
  if (errno == ENODATA && fremovexattr(to, name) == 0) return 0;
  return errno == ENODATA || errno == ENOTSUP ? 0 : -1;
}

typedef struct {
  const char *name;
  int (*run)(int, int);
} Call;

static const Call CALLS[] = {{"tryLock", try_lock}, {"copyAcl", copy_acl}};

static napi_value invoke(napi_env env, napi_callback_info info) {
  size_t argc = 2;
  napi_value argv[2], result = NULL;
  void *call;
  int32_t numbers[2] = {-1, -1};
  if (napi_get_cb_info(env, info, &argc, argv, NULL, &call) != napi_ok) return NULL;
  for (size_t i = 0; i < 2 && i < argc; i++) napi_get_value_int32(env, argv[i], &numbers[i]);
  const int status = ((const Call *)call)->run(numbers[0], numbers[1]) < 0 ? -errno : 0;
  napi_create_int32(env, status, &result);
  return result;
}

bool export_system_calls(napi_env env, napi_value exports) {
  for (size_t i = 0; i < sizeof CALLS / sizeof *CALLS; i++) {
    napi_value function;
    if (napi_create_function(env, CALLS[i].name, NAPI_AUTO_LENGTH, invoke, (void *)&CALLS[i],
                             &function) != napi_ok ||
        napi_set_named_property(env, exports, CALLS[i].name, function) != napi_ok)
      return false;
  }
  return true;
}
#else
bool export_system_calls(napi_env env, napi_value exports) { return env && exports; }
#endif
