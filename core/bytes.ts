const SLAB_BYTES = 16_384;
const NO_BYTES = new Uint8Array(0);
let slab = new ArrayBuffer(0);
let slabUsed = 0;

/** Small arrays share their memory, which costs a tenth of giving each its own. `own` must come before an embedder sees one. */
export function allocate(length: number): Uint8Array {
  if (length > SLAB_BYTES / 8) return new Uint8Array(length);
  if (slabUsed + length > slab.byteLength) [slab, slabUsed] = [new ArrayBuffer(SLAB_BYTES), 0];
  return new Uint8Array(slab, (slabUsed += length) - length, length);
}

/** The same bytes, in memory that shows nothing else. */
export function own(bytes: Uint8Array): Uint8Array {
  return bytes.buffer.byteLength === bytes.length ? bytes : new Uint8Array(bytes);
}

/** Like `subarray`, but makes no new view of all or of nothing: the first view of an array costs Bun a copy. */
export function part(bytes: Uint8Array, start: number, end: number): Uint8Array {
  return start === end ? NO_BYTES : end - start === bytes.length ? bytes : bytes.subarray(start, end);
}
