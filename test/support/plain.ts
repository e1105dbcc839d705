import { Buffer } from "node:buffer";

export const message = (...lines) => [...lines, "", ""].join("\r\n");

export async function dechunk(peer) {
  const parts = [];
  for (let size; (size = parseInt(await peer.through("\r\n"), 16)); await peer.expect("\r\n")) {
    parts.push(await peer.bytes(size));
  }
  return Buffer.concat(parts);
}

/** A request that has reached a hand-driven origin. */
export async function request(world, { method = "GET", fields = [], body = "", version = "1.1", options = {} } = {}) {
  const origin = await world.origin();
  const proxy = await world.proxy(options);
  const client = await proxy.send(message(`${method} ${origin.url}/path?q=1 HTTP/${version}`, ...fields) + body);
  const server = await origin.next();
  return { origin, proxy, client, server, head: await server.head() };
}

/** An origin that answers every request on every connection with `reply`. */
export function answering(world, reply = message("HTTP/1.1 204 OK")) {
  return world.origin({
    async serve(peer) {
      for (let head; (head = await peer.head());) await peer.send(typeof reply === "string" ? reply : reply(head));
      peer.end();
    },
  });
}
