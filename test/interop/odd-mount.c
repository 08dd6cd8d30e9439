// An LD_PRELOAD library that plays a file system's habits. ODD_MOUNT names one:
//   smb        a locked file cannot be read through another descriptor
//   nfs        an exclusive lock needs a descriptor that is open for writing
//   untyped    a folder's entries come as DT_UNKNOWN
//   rewritten  a file called "busy" is written to in the middle of each read
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static bool plays(const char *habit) {
  const char *chosen = getenv("ODD_MOUNT");
  return chosen && strcmp(chosen, habit) == 0;
}

static bool is_called(int fd, const char *name) {
  char link[64], path[4096] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  const char *slash = readlink(link, path, sizeof path - 1) > 0 ? strrchr(path, '/') : NULL;
  return slash && strcmp(slash + 1, name) == 0;
}

static bool holds_lock(int fd) {
  char path[64], info[1024] = "";
  snprintf(path, sizeof path, "/proc/self/fdinfo/%d", fd);
  const int file = open(path, O_RDONLY);
  const bool holds = REAL(read)(file, info, sizeof info - 1) > 0 && strstr(info, "FLOCK");
  close(file);
  return holds;
}

static bool is_locked_out(int fd) {
  if (!plays("smb") || !is_called(fd, "t") || holds_lock(fd)) return false;
  if (flock(fd, LOCK_SH | LOCK_NB) == 0) return flock(fd, LOCK_UN) != 0;
  errno = EACCES;
  return true;
}

// Raises every byte by one, so that a read around it gets two versions.
static void rewrite(int fd) {
  static char bytes[4 << 20];
  char link[64];
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  const int file = open(link, O_RDWR);
  const ssize_t size = REAL(read)(file, bytes, sizeof bytes);
  for (ssize_t i = 0; i < size; i++) bytes[i]++;
  if (size < 0 || pwrite(file, bytes, (size_t)size, 0) != size) abort();
  close(file);
}

ssize_t read(int fd, void *target, size_t length) {
  if (is_locked_out(fd)) return -1;
  if (!plays("rewritten") || length < 2 || !is_called(fd, "busy"))
    return REAL(read)(fd, target, length);
  const ssize_t head = REAL(read)(fd, target, 1);
  if (head < 1) return head;
  rewrite(fd);
  return 1 + REAL(read)(fd, (char *)target + 1, length - 1);
}

ssize_t pread64(int fd, void *target, size_t length, off64_t position) {
  return is_locked_out(fd) ? -1 : REAL(pread64)(fd, target, length, position);
}

int flock(int fd, int operation) {
  if (plays("nfs") && (operation & LOCK_EX) && (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY) {
    errno = EBADF;
    return -1;
  }
  return REAL(flock)(fd, operation);
}

int scandir64(const char *path, struct dirent64 ***entries, int (*filter)(const struct dirent64 *),
              int (*compare)(const struct dirent64 **, const struct dirent64 **)) {
  const int count = REAL(scandir64)(path, entries, filter, compare);
  for (int i = 0; i < count && plays("untyped"); i++) (*entries)[i]->d_type = DT_UNKNOWN;
  return count;
}
