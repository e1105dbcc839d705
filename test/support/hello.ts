import { Buffer } from "node:buffer";

function vector(lengthBytes, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part, "latin1")));
  const length = Buffer.alloc(lengthBytes);
  length.writeUIntBE(body.length, 0, lengthBytes);
  return Buffer.concat([length, body]);
}

/** A ClientHello with one server_name extension for each of `names`, in records of `recordSize` bytes. */
export function hello(names, { padding = 0, recordSize = 16_384 } = {}) {
  const extensions = names.flatMap((name) => [[0, 0], vector(2, vector(2, [0], vector(2, name)))]);
  const body = [[3, 3], Buffer.alloc(32), vector(1), vector(2, [0x13, 1]), vector(1, [0])];
  const padded = vector(2, [0, 21], vector(2, Buffer.alloc(padding)), ...extensions);
  const message = Buffer.concat([Buffer.from([1]), vector(3, ...body, padded)]);
  const records = [];
  for (let start = 0; start < message.length; start += recordSize) {
    records.push(Buffer.from([0x16, 3, 1]), vector(2, message.subarray(start, start + recordSize)));
  }
  return Buffer.concat(records);
}
