// Recognizes the temporary files and folders that estream leaves behind if it is killed.

/**
 * Matches a path that is inside one of our staging or scratch folders, or that names an unfinished
 * output file. Such files may hold plaintext or a key.
 */
export const UNFINISHED =
  /(?<=^|\/)\.estream-(?:(?:[\da-f]{12}|scratch-\w{6})(?=\/)|[\da-f]{12}-\d+-[\da-f]{8}\.tmp$)/;
