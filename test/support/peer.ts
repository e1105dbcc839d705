import { Buffer } from "node:buffer";
import { createCipheriv, createHash } from "node:crypto";
import { assertEquals } from "./assert.ts";

/** A test's end of a connection. It reads only when asked to, so not asking is a stall. Text is Latin-1. */
export class Peer {
  #reader;
  #writer;
  #buffer = Buffer.alloc(0);
  /** "fin" or "reset", once reading has found the end. */
  ending;

  constructor(duplex) {
    this.duplex = duplex;
    this.#reader = duplex.readable.getReader();
    this.#writer = duplex.writable.getWriter();
  }

  /** Resolves when the bytes are taken, with false if they cannot be. */
  send(data) {
    return this.#writer.write(typeof data === "string" ? Buffer.from(data, "latin1") : data).then(
      () => true,
      () => false,
    );
  }

  end() {
    return this.#writer.close().catch(() => {});
  }

  reset() {
    this.duplex.destroy(true);
  }

  close() {
    this.duplex.destroy(false);
  }

  /** The next bytes, or `undefined` at the end. */
  async chunk() {
    if (this.#buffer.length > 0) return this.#cut(this.#buffer.length);
    const read = await this.#reader.read().catch(() => ({ reset: true }));
    if (read.value) return Buffer.from(read.value);
    this.ending ??= read.reset ? "reset" : "fin";
  }

  async bytes(count) {
    const parts = [];
    let length = 0;
    for (let part; length < count && (part = await this.chunk()); length += part.length) parts.push(part);
    this.#buffer = Buffer.concat([...parts, this.#buffer]);
    return this.#cut(Math.min(count, length));
  }

  async text(count = Infinity) {
    return (await this.bytes(count)).toString("latin1");
  }

  async through(marker) {
    let text = "";
    for (let part; !text.includes(marker) && (part = await this.chunk());) text += part.toString("latin1");
    this.#buffer = Buffer.from(text, "latin1");
    return this.text(text.includes(marker) ? text.indexOf(marker) + marker.length : text.length);
  }

  head() {
    return this.through("\r\n\r\n");
  }

  async status() {
    return Number((await this.head()).slice(9, 12));
  }

  async expect(text) {
    assertEquals(await this.text(text.length), text);
  }

  async echo() {
    for (let part; (part = await this.chunk());) await this.send(part);
    await this.end();
  }

  #cut(count) {
    const taken = this.#buffer.subarray(0, count);
    this.#buffer = this.#buffer.subarray(count);
    return taken;
  }
}

let usualNoise = Buffer.alloc(0);

/** Bytes that differ for each seed and never repeat. */
export function noise(length, seed = 0) {
  if (seed === 0 && length <= usualNoise.length) return Buffer.from(usualNoise.subarray(0, length));
  const key = createHash("sha256").update(String(seed)).digest();
  const bytes = createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(length));
  return seed === 0 ? Buffer.from(usualNoise = bytes) : bytes;
}

export function digest(bytes) {
  return `${bytes.length} ${createHash("sha256").update(bytes).digest("hex")}`;
}

export function connectHead(target, ...fields) {
  return [`CONNECT ${target} HTTP/1.1`, ...fields, "", ""].join("\r\n");
}

export function basic(login) {
  return `Proxy-Authorization: Basic ${Buffer.from(login).toString("base64")}`;
}
