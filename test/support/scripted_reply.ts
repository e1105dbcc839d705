import { Buffer } from "node:buffer";
import { noise } from "./peer.ts";

/** What the scripted origin sends, and the body in it. One that is `cut` stops halfway through its body. */
export function replyFor({ size, framing, cut, ending }) {
  const whole = noise(size);
  const body = cut ? whole.subarray(0, size >> 1) : whole;
  const [field, before, after] = {
    length: [`Content-Length: ${size}\r\n`, "", ""],
    chunked: ["Transfer-Encoding: chunked\r\n", `${size.toString(16)}\r\n`, "\r\n0\r\n\r\n"],
    close: ["", "", ""],
  }[framing];
  const closing = framing === "close" || ending === "fin" && size % 2 === 0 ? "Connection: close\r\n" : "";
  const head = `HTTP/1.1 200 OK\r\n${field}${closing}\r\n${before}`;
  return { body, sent: Buffer.concat([Buffer.from(head), body, Buffer.from(cut ? "" : after)]) };
}
