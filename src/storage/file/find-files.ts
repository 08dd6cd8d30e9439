import { sep } from "node:path";
import { type EstreamError, ioError } from "../../errors.js";
import { childPath, fsPath, readFolder, realPath, statIfVisible } from "../../system/paths.js";
import { quote } from "../../text/escape.js";

export interface FoundFile {
  path: string;
  /** It is a folder that cannot be listed. */
  failure?: EstreamError;
}

/**
 * The regular files below `root` whose names end in `suffix`, in order. Links are not followed, as
 * they could lead to anyone's files. `warn` is told of whatever that may leave out.
 */
export function findFiles(
  root: string,
  suffix: string,
  warn: (message: string) => void,
): FoundFile[] {
  const found: FoundFile[] = [];
  const realRoot = `${realPath(root)}${sep}`;
  const leadsToFound = (link: string): boolean => {
    const real = realPath(link);
    if (!`${real}${sep}`.startsWith(realRoot)) return false;
    return real!.endsWith(suffix) || statIfVisible(link)?.isDirectory() === true;
  };
  const visit = (folder: string): void => {
    let entries;
    try {
      entries = readFolder(fsPath(folder));
    } catch (error) {
      found.push({ path: folder, failure: ioError(`cannot list ${quote(folder)}`, error) });
      return;
    }
    for (const entry of entries.sort((one, other) => (one.name < other.name ? -1 : 1))) {
      const path = childPath(folder, entry.name);
      const matches = entry.name.endsWith(suffix);
      if (entry.isDirectory()) visit(path);
      else if (entry.isSymbolicLink()) {
        if ((matches || statIfVisible(path)?.isDirectory()) && !leadsToFound(path))
          warn(`left out ${quote(path)}: it is a link, which is followed only if it is named`);
      } else if (matches && entry.isFile()) found.push({ path });
      else if (matches) warn(`left out ${quote(path)}: it is not a regular file`);
    }
  };
  visit(root);
  return found;
}
