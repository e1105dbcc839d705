// node:http2 hides the code of a reset that it reads, and chooses that of one that it sends. So they are met on the wire.

import { Buffer } from "node:buffer";

const HEAD_BYTES = 9;
const RESET_BYTES = HEAD_BYTES + 4;
const [DATA, RST_STREAM] = [0, 3];

/** RFC 9113 §7 */
export const CODES = { cancel: 8, connectError: 10 };

export interface FrameWatcher {
  onData?(id: number, length: number): void;
  /** Gives the code to pass on, or nothing to take the frame out. */
  onReset(id: number, code: number): number | undefined;
}

/** Gives the function that passes on one direction's bytes. It holds back an incomplete head or reset. */
export function watchFrames(watcher: FrameWatcher, { after }: { after: number }): (chunk: Buffer) => Buffer {
  let held: Buffer | undefined;
  let toSkip = after;
  return (chunk) => {
    const bytes = held ? Buffer.concat([held, chunk]) : chunk;
    const parts: Buffer[] = [];
    let [start, at] = [0, toSkip];
    for (let length = 0; at + HEAD_BYTES <= bytes.length; at += HEAD_BYTES + length) {
      length = bytes.readUIntBE(at, 3);
      const id = bytes.readUInt32BE(at + 5) & 0x7fff_ffff;
      if (bytes[at + 3] === DATA) watcher.onData?.(id, length);
      if (bytes[at + 3] !== RST_STREAM || length !== 4) continue;
      if (at + RESET_BYTES > bytes.length) break;
      const code = watcher.onReset(id, bytes.readUInt32BE(at + HEAD_BYTES));
      if (code !== undefined) bytes.writeUInt32BE(code, at + HEAD_BYTES);
      else parts.push(bytes.subarray(start, (start = at + RESET_BYTES) - RESET_BYTES));
    }
    const end = Math.min(at, bytes.length);
    held = end < bytes.length ? Buffer.from(bytes.subarray(end)) : undefined;
    toSkip = at - end;
    const rest = bytes.subarray(start, end);
    return parts.length > 0 ? Buffer.concat([...parts, rest]) : rest;
  };
}
