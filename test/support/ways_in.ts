// Lets a test that is written in HTTP/1 speak SOCKS5 or HTTP/2: the client's CONNECT head is translated on its way out,
// and the proxy's answer on its way back.

import { Buffer } from "node:buffer";
import http2 from "node:http2";
import { Duplex } from "node:stream";
import { Peer } from "./peer.ts";
import { peerOver } from "./sockets.ts";
import { clientsOf } from "./world.ts";

const counted = (text) => String.fromCharCode(text.length) + text;

export function socksRequest(host, port, command = 1) {
  return `\x05${String.fromCharCode(command)}\0\x03${counted(host)}${String.fromCharCode(port >> 8, port & 255)}`;
}

/** Sends the greeting, the login, the request and any data in one write. */
function overSocks(transport, { target, fields, data }) {
  const [, user, password] = /^([^:]*):?(.*)$/s.exec(atob(fields["proxy-authorization"]?.slice(6) ?? ""));
  const [, host, port] = /(.*):(\d+)$/.exec(target);
  const opening = user ? `\x05\x01\x02\x01${counted(user)}${counted(password)}` : "\x05\x01\0";
  const head = (async () => {
    const [, method] = await transport.bytes(2);
    if (method === 0xff || method === 2 && (await transport.bytes(2))[1] !== 0) return "HTTP/1.1 407 ";
    const [, code] = await transport.bytes(10);
    return `HTTP/1.1 ${{ 0: 200, 1: 503, 2: 403 }[code] ?? 502} `;
  })();
  return { far: transport, head, sent: transport.send(opening + socksRequest(host, port) + data) };
}

export function http2Client(transport, options = {}) {
  const socket = transport.socket?.removeAllListeners("data") ?? new Duplex({
    read() {
      transport.chunk().then((chunk) => this.push(chunk ?? null));
    },
    write: (chunk, _, done) => transport.send(chunk).then(() => done()),
  });
  const createConnection = () => socket;
  const session = http2.connect("http://proxy.test", { createConnection, maxSessionMemory: 1000, ...options });
  // At a GOAWAY, Deno's client frees itself while it is still reading, as its server does.
  const destroy = session.destroy.bind(session);
  if ("Deno" in globalThis) session.destroy = (...args) => void setTimeout(destroy, 0, ...args);
  return session.on("error", () => {});
}

/** A stream as a peer, with a promise of its response's fields. */
export function streamPeer(session, headers, options) {
  const stream = session.request(headers, options);
  const response = new Promise((resolve) => stream.on("response", resolve).on("close", () => resolve({})));
  // A reset shows as an end too.
  stream.on("end", () => (stream.rstCode || stream.aborted) && stream.emit("error", new Error("reset")));
  const peer = peerOver(stream);
  peer.duplex.destroy = (reset) => {
    if (reset) stream.destroy(new Error("reset"));
    else stream.end(() => stream.close());
  };
  return Object.assign(peer, { response });
}

function overHttp2(transport, { target, fields, data }) {
  const far = streamPeer(http2Client(transport), { ":method": "CONNECT", ":authority": target, ...fields });
  const head = far.response.then((headers) => `HTTP/1.1 ${headers[":status"]} ${headers["proxy-status"] ?? ""}`);
  // A refusal closes the stream, and with it any need to send the rest.
  return { far, head, sent: !data || Promise.race([far.send(data), head]).then(() => true) };
}

function translated(transport, begin) {
  let far = transport;
  let onHead;
  let head = new Promise((resolve) => onHead = resolve);
  return new Peer({
    readable: new ReadableStream({
      async pull(controller) {
        const chunk = head ? Buffer.from(`${await head}\r\n\r\n`) : await far.chunk();
        head = undefined;
        if (chunk) controller.enqueue(chunk);
        else if (far.ending === "fin") controller.close();
        else controller.error(new Error("reset"));
      },
    }, { highWaterMark: 0 }),
    writable: new WritableStream({
      async write(chunk) {
        const [, target, lines, data] =
          onHead && /^CONNECT (\S+) .*?\r\n(.*?\r\n)??\r\n(.*)$/s.exec(chunk.toString("latin1")) || [];
        let sent;
        if (target) {
          const fields = [...(lines ?? "").matchAll(/(.*?): (.*)\r/g)].map((
            [, name, value],
          ) => [name.toLowerCase(), value]);
          const begun = begin(transport, { target, fields: Object.fromEntries(fields), data });
          onHead(begun.head);
          [far, sent, onHead] = [begun.far, begun.sent, undefined];
        }
        if (!await (sent ?? far.send(chunk))) throw new Error("broken pipe");
      },
      close: () => far.end(),
    }),
    destroy: (reset) => far.duplex.destroy(reset),
  });
}

export const WAYS_IN = { socks5: [{ socks: true }, overSocks], h2: [{ http2: true }, overHttp2] };

/** The same world, with clients that come in another way. */
export function speaking(protocol, world) {
  const [switchedOn, begin] = WAYS_IN[protocol];
  return {
    ...world,
    protocol,
    async proxy(options, base) {
      const proxy = await world.proxy({ ...switchedOn, ...options }, base);
      return { ...proxy, ...clientsOf(async (from) => translated(await proxy.open(from), begin)) };
    },
  };
}
