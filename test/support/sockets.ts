// The tests' own sockets, on node:net and loopback only. They share no code with the adapters under test.

import net from "node:net";
import { Peer } from "./peer.ts";
import { Events } from "./test.ts";
import { originAt } from "./world.ts";

export function peerOver(socket, transport = socket) {
  const events = new Events();
  socket.on("data", (chunk) => {
    events.push(chunk);
    socket.pause();
  }).on("end", () => events.push("fin")).on("error", () => events.push("reset")).on(
    "close",
    () => events.push("reset"),
  );
  let taken = 0;
  const peer = new Peer({
    readable: new ReadableStream({
      async pull(controller) {
        if (taken === events.all.length) socket.resume();
        const event = await events.next();
        events.all[taken++] = undefined;
        if (event === "fin") controller.close();
        else if (event === "reset") controller.error(new Error("reset"));
        else controller.enqueue(event);
      },
    }, { highWaterMark: 0 }),
    writable: new WritableStream({
      write: (chunk) =>
        new Promise((resolve, reject) => socket.write(chunk, (error) => error ? reject(error) : resolve())),
      close: () => void socket.end(),
    }),
    destroy(reset) {
      if (reset && !transport.destroyed && !socket.writableEnded) transport.resetAndDestroy();
      else socket.destroy();
    },
  });
  return Object.assign(peer, { socket });
}

export function dial(t, port, { host = "127.0.0.1", from = undefined } = {}) {
  return new Promise((resolve, reject) => {
    const socket = net.connect({ host, port, localAddress: from, allowHalfOpen: true, noDelay: true });
    t.defer(() => socket.destroy());
    socket.on("error", reject).on("connect", () => resolve(peerOver(socket)));
  });
}

/** Starts any node:net-like server on a free loopback port, and ends it and its sockets with the test. */
export async function listening(t, server, address = "127.0.0.1") {
  const sockets = new Set();
  server.on("connection", (socket) => {
    sockets.add(socket.on("error", () => {}).on("close", () => sockets.delete(socket)));
  });
  await new Promise((resolve, reject) =>
    server.on("error", reject).listen({ host: address, port: 0, backlog: 4096 }, resolve)
  );
  t.defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

export async function origin(t, { address = "127.0.0.1", serve = undefined } = {}) {
  const accepted = new Events();
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    accepted.push(peerOver(socket));
    serve?.(accepted.all.at(-1));
  });
  return originAt(address, await listening(t, server, address), accepted);
}

export function echoOrigin(t) {
  return origin(t, { serve: (peer) => peer.echo() });
}

/** A port that was free a moment ago, for a program that cannot be told to pick one. */
export async function freePort() {
  const server = net.createServer();
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}
