// Recognizes what a job of ours writes before it is done, and so leaves behind if it is killed.

/** A staging folder, a scratch folder or an unfinished output. They may hold plaintext or a key. */
export const UNFINISHED =
  /(?<=^|\/)\.estream-(?:(?:[\da-f]{12}|scratch-\w{6})(?=\/)|[\da-f]{12}-\d+-[\da-f]{8}\.tmp$)/;
