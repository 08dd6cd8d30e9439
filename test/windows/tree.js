export const TREE = {
  "d/a.txt": "the first file\r\n",
  "d/empty": "",
  "d/größe 日本.txt": "a name outside any one code page",
  "d/sub/b.txt": "the second file\n",
};
