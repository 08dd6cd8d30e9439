import { noise } from "./data.js";

const around = (...edges) => edges.flatMap((edge) => [edge - 1, edge, edge + 1]);

export const OFFSET_EDGES = [...around(2, 5, 64, 1024, 65536, 65599), 900_000];
export const LENGTH_EDGES = around(4, 7, 11, 18, 29, 64, 273, 285, 303, 319, 65565, 65599);

/**
 * Data that a matcher will find: for each length, `literals` fresh bytes and then a copy from
 * `offset` back. Runs of zeros keep the matcher's stride short, and one copy apart from the next.
 */
export function withCopies(offset, lengths, literals) {
  const parts = lengths.map((length) => {
    const content = Buffer.alloc(40 + offset + length + 1);
    const at = 40 + offset;
    noise(Math.min(length + 1, offset, 400), length).copy(content, 40);
    noise(Math.min(literals, offset), -length).copy(content, at - Math.min(literals, offset));
    for (let index = at; index < at + length; index++) content[index] = content[index - offset];
    content[at + length] = ~content[at + length - offset];
    return content;
  });
  return Buffer.concat(offset > 100_000 ? parts.filter((_, index) => index % 9 === 4) : parts);
}
