// Helps the everyday tests to run on macOS too, whose tools and file system differ from Linux's.

/** A command that cuts a file to `size` bytes, or extends it with a hole. Not every macOS has truncate. */
export const resize = (name, size) => `dd if=/dev/null of=${name} bs=1 seek=${size} 2> /dev/null`;

/** A command that gives a file an old time, which is always the same one. */
export const backdate = (name) => `touch -t 200101010000 ${name}`;

/** Whether a file's name may be any bytes. On macOS, it must be UTF-8. */
export const TAKES_ANY_NAME = process.platform === "linux";

/** The options of a test that needs what only Linux has, which `feature` names. */
export const onlyOnLinux = (feature) => ({
  skip: process.platform !== "linux" && `only Linux has ${feature}`,
});
