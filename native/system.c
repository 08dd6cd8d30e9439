// The few system calls that Node lacks or makes slowly. The functions in CALLS take two numbers, and
// return 0 or a negative errno. src/kernel.ts describes them all, and every caller also works without
// them.
#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <node_api.h>

#ifdef __linux__
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

static int try_lock(int fd, int unused) {
  (void)unused;
  return flock(fd, LOCK_EX | LOCK_NB);
}

// Copies a file's ACL. If `from` has none, this removes the ACL that `to` inherited from its folder.
static int copy_acl(int from, int to) {
  static const char name[] = "system.posix_acl_access";
  char acl[65536];
  const ssize_t size = fgetxattr(from, name, acl, sizeof acl);
  if (size >= 0) return fsetxattr(to, name, acl, (size_t)size, 0);
  if (errno == ENODATA && fremovexattr(to, name) == 0) return 0;
  return errno == ENODATA || errno == ENOTSUP ? 0 : -1;
}

static int grow_pipe(int fd, int size) {
  const int present = fcntl(fd, F_GETPIPE_SZ);
  return present < 0 || present >= size ? present : fcntl(fd, F_SETPIPE_SZ, size);
}

static int check_readable(int fd, int unused) {
  (void)unused;
  struct pollfd wanted = {.fd = fd, .events = POLLIN};
  if (poll(&wanted, 1, 0) == 1 && (wanted.revents & POLLIN)) return 0;
  errno = EAGAIN;
  return -1;
}

static int start_flush(int fd, int unused) {
  (void)unused;
  return sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE);
}

typedef struct {
  const char *name;
  int (*run)(int, int);
} Call;

static const Call CALLS[] = {{"tryLock", try_lock},
                             {"copyAcl", copy_acl},
                             {"growPipe", grow_pipe},
                             {"checkReadable", check_readable},
                             {"startFlush", start_flush}};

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

static bool get_array(napi_env env, napi_value value, napi_typedarray_type wanted, void **data,
                      size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, data, NULL, NULL) == napi_ok &&
         type == wanted;
}

// Leaves room for a whole character past PATH_MAX, so that a path that was cut short is noticed.
typedef char Path[PATH_MAX + 8];

// Returns false for a path that is too long or holds a NUL.
static bool get_path(napi_env env, napi_value value, Path path) {
  size_t length;
  return napi_get_value_string_utf8(env, value, path, sizeof(Path), &length) == napi_ok &&
         length < PATH_MAX && strlen(path) == length;
}

// `facts` is the Float64Array in which a call returns up to seven numbers.
static bool get_facts(napi_env env, napi_value value, double **facts) {
  size_t count;
  return get_array(env, value, napi_float64_array, (void **)facts, &count) && count == 7;
}

static double milliseconds(struct timespec time) {
  return (double)time.tv_sec * 1e3 + (double)time.tv_nsec / 1e6;
}

static bool same_time(struct timespec one, struct timespec other) {
  return one.tv_sec == other.tv_sec && one.tv_nsec == other.tv_nsec;
}

// Returns whether an open file is unchanged since `before`, as changeSince in steady-file.ts does.
static bool is_unchanged(int fd, const struct stat *before) {
  struct stat now;
  return fstat(fd, &now) == 0 && now.st_nlink == before->st_nlink &&
         now.st_size == before->st_size && same_time(now.st_mtim, before->st_mtim) &&
         same_time(now.st_ctim, before->st_ctim);
}

// peekFile(path, flags, target, facts) reads a whole small file with open, fstat, read, fstat and
// close, which cost several times as much through Node. It returns the number of bytes read, or -1 if a
// call fails or the file changes. It reads only a regular file that is smaller than `target`, and asks
// for one byte more than the file's size, so that the caller notices a file that is longer than it
// says.
static napi_value peek_file(napi_env env, napi_callback_info info) {
  size_t argc = 4, room;
  napi_value argv[4], result = NULL;
  Path path;
  int32_t flags;
  void *target;
  double *facts;
  struct stat stats;
  ssize_t got = -1;
  const bool valid =
      napi_get_cb_info(env, info, &argc, argv, NULL, NULL) == napi_ok &&
      get_path(env, argv[0], path) && napi_get_value_int32(env, argv[1], &flags) == napi_ok &&
      get_array(env, argv[2], napi_uint8_array, &target, &room) && get_facts(env, argv[3], &facts);
  const int fd = valid ? open(path, flags | O_CLOEXEC | O_NOCTTY, 0) : -1;
  if (fd >= 0 && fstat(fd, &stats) == 0 && S_ISREG(stats.st_mode) && stats.st_size < (off_t)room) {
    facts[0] = (double)stats.st_size;
    facts[1] = (double)stats.st_ino;
    facts[2] = stats.st_mode;
    facts[3] = (double)stats.st_mtim.tv_sec;
    facts[4] = (double)stats.st_mtim.tv_nsec;
    facts[5] = milliseconds(stats.st_ctim);
    facts[6] = (double)stats.st_blocks;
    got = read(fd, target, (size_t)stats.st_size + 1);
    if (!is_unchanged(fd, &stats)) got = -1;
  }
  if (fd >= 0) close(fd);
  napi_create_int64(env, got, &result);
  return result;
}

// statFile(path, follow, facts) runs stat or lstat, and returns 0 or -1. It is quicker than Node's
// call because it makes no object.
static napi_value stat_file(napi_env env, napi_callback_info info) {
  size_t argc = 3;
  napi_value argv[3], result = NULL;
  Path path;
  bool follow;
  double *facts;
  struct stat stats;
  const bool found = napi_get_cb_info(env, info, &argc, argv, NULL, NULL) == napi_ok &&
                     get_path(env, argv[0], path) &&
                     napi_get_value_bool(env, argv[1], &follow) == napi_ok &&
                     get_facts(env, argv[2], &facts) &&
                     (follow ? stat(path, &stats) : lstat(path, &stats)) == 0;
  if (found) {
    facts[0] = (double)stats.st_size;
    facts[1] = (double)stats.st_ino;
    facts[2] = (double)stats.st_dev;
    facts[3] = (double)stats.st_nlink;
    facts[4] = milliseconds(stats.st_ctim);
    facts[5] = (double)stats.st_blocks;
  }
  napi_create_int32(env, found ? 0 : -1, &result);
  return result;
}

// setTime(file, seconds, nanoseconds, follow): sets the mtime, and the atime to now. `file` is a
// descriptor, or the bytes of a path that end in NUL.
static napi_value set_time(napi_env env, napi_callback_info info) {
  size_t argc = 4, length;
  napi_value argv[4], result = NULL;
  int64_t seconds;
  int32_t nanoseconds, fd;
  bool follow;
  void *path;
  int status = -1;
  if (napi_get_cb_info(env, info, &argc, argv, NULL, NULL) == napi_ok &&
      napi_get_value_int64(env, argv[1], &seconds) == napi_ok && (time_t)seconds == seconds &&
      napi_get_value_int32(env, argv[2], &nanoseconds) == napi_ok &&
      napi_get_value_bool(env, argv[3], &follow) == napi_ok) {
    const struct timespec times[2] = {{.tv_nsec = UTIME_NOW},
                                      {.tv_sec = (time_t)seconds, .tv_nsec = nanoseconds}};
    if (napi_get_value_int32(env, argv[0], &fd) == napi_ok) status = futimens(fd, times);
    else if (get_array(env, argv[0], napi_uint8_array, &path, &length) && length > 0 &&
             strnlen(path, length) == length - 1)
      status = utimensat(AT_FDCWD, path, times, follow ? 0 : AT_SYMLINK_NOFOLLOW);
  }
  napi_create_int32(env, status, &result);
  return result;
}

static bool write_all(int fd, const char *bytes, size_t length) {
  for (size_t done = 0; done < length;) {
    const ssize_t count = write(fd, bytes + done, length - done);
    if (count <= 0) return false;
    done += (size_t)count;
  }
  return true;
}

// putFile(path, bytes, mode, setsMode, seconds, nanoseconds) creates a new file with this content and
// mtime. It does the open, write, futimens, fchmod and close in one call, because each of those has a
// cost of its own in Node. It returns true, or removes what it created and returns false.
static napi_value put_file(napi_env env, napi_callback_info info) {
  size_t argc = 6, size;
  napi_value argv[6], result = NULL;
  Path path;
  void *bytes;
  uint32_t mode;
  bool sets_mode, done = false;
  int64_t seconds;
  int32_t nanoseconds;
  const bool valid =
      napi_get_cb_info(env, info, &argc, argv, NULL, NULL) == napi_ok &&
      get_path(env, argv[0], path) && get_array(env, argv[1], napi_uint8_array, &bytes, &size) &&
      napi_get_value_uint32(env, argv[2], &mode) == napi_ok &&
      napi_get_value_bool(env, argv[3], &sets_mode) == napi_ok &&
      napi_get_value_int64(env, argv[4], &seconds) == napi_ok && (time_t)seconds == seconds &&
      napi_get_value_int32(env, argv[5], &nanoseconds) == napi_ok;
  const int fd = valid ? open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode & 0777) : -1;
  if (fd >= 0) {
    const struct timespec times[2] = {{.tv_nsec = UTIME_NOW},
                                      {.tv_sec = (time_t)seconds, .tv_nsec = nanoseconds}};
    done = write_all(fd, bytes, size) && futimens(fd, times) == 0 &&
           (!sets_mode || fchmod(fd, mode) == 0);
    if (close(fd) != 0) done = false;
    if (!done) unlink(path);
  }
  napi_get_boolean(env, done, &result);
  return result;
}

static bool export_call(napi_env env, napi_value exports, const char *name, napi_callback run,
                        const Call *call) {
  napi_value value;
  return napi_create_function(env, name, NAPI_AUTO_LENGTH, run, (void *)call, &value) == napi_ok &&
         napi_set_named_property(env, exports, name, value) == napi_ok;
}

bool export_system_calls(napi_env env, napi_value exports) {
  for (size_t i = 0; i < sizeof CALLS / sizeof *CALLS; i++)
    if (!export_call(env, exports, CALLS[i].name, invoke, &CALLS[i])) return false;
  return export_call(env, exports, "peekFile", peek_file, NULL) &&
         export_call(env, exports, "putFile", put_file, NULL) &&
         export_call(env, exports, "statFile", stat_file, NULL) &&
         export_call(env, exports, "setTime", set_time, NULL);
}
#else
bool export_system_calls(napi_env env, napi_value exports) { return env && exports; }
#endif
