// A program: an origin that answers as each request's path says. It runs on Node, so that every runtime meets the same one.

import { Buffer } from "node:buffer";
import { once } from "node:events";
import net from "node:net";
import process from "node:process";
import tls from "node:tls";
import { replyFor } from "./scripted_reply.ts";

/** A reset destroys what is still unsent. */
const BEFORE_RESET_MS = 30;
const secureContext = tls.createSecureContext({ cert: process.env.CERT, key: process.env.KEY });

function serve(socket, transport) {
  socket.on("error", () => {}).on("data", (head) => {
    const script = JSON.parse(decodeURIComponent(/^GET \/(\S+)/.exec(String(head))[1]));
    if (script.redirect) {
      const to = encodeURIComponent(JSON.stringify({ ...script, redirect: false }));
      return socket.write(`HTTP/1.1 302 Found\r\nLocation: /${to}\r\nContent-Length: 0\r\n\r\n`);
    }
    socket.write(Buffer.from(replyFor(script).sent), () => {
      if (script.ending === "fin") socket.end();
      if (script.ending === "reset") setTimeout(() => transport.resetAndDestroy(), BEFORE_RESET_MS);
    });
  });
}

const servers = [
  net.createServer({ noDelay: true }, (socket) => serve(socket, socket)),
  net.createServer(
    { noDelay: true },
    (raw) => serve(new tls.TLSSocket(raw.on("error", () => {}), { isServer: true, secureContext }), raw),
  ),
];
await Promise.all(servers.map((server) => once(server.listen(0, "127.0.0.1"), "listening")));
console.error("ports", ...servers.map((server) => server.address().port));
process.stdin.on("end", () => process.exit()).resume();
