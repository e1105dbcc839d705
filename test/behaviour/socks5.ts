import { assertEquals } from "../support/assert.ts";
import { pick } from "../support/test.ts";
import { socksRequest } from "../support/ways_in.ts";

const GREETING = "\x05\x01\0";
const reply = (code) => `\x05\0\x05${String.fromCharCode(code)}\0\x01\0\0\0\0\0\0`;
const portBytes = ({ port }) => String.fromCharCode(port >> 8, port & 255);

export function socks5(test) {
  test("takes neither SOCKS5 nor HTTP/2 unless asked to", async (world) => {
    const [origin, proxy] = [await world.origin(), await world.proxy()];
    for (const opening of [GREETING + socksRequest("127.0.0.1", origin.port), "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"]) {
      assertEquals(await proxy.status(opening), 400);
    }
  });

  test("takes names, IPv4 and IPv6, sent a byte at a time", async (world) => {
    const [four, six] = [await world.origin(), await world.origin({ address: "::1" })];
    const proxy = await world.proxy({ socks: true, resolve: "a.test=127.0.0.1" });
    for (
      const [request, origin] of [
        [socksRequest("A.test.", four.port), four],
        [`\x05\x01\0\x01\x7f\0\0\x01${portBytes(four)}`, four],
        [`\x05\x01\0\x04${"\0".repeat(15)}\x01${portBytes(six)}`, six],
        [socksRequest("::1", six.port), six],
      ]
    ) {
      const client = await proxy.open();
      for (const byte of `${GREETING}${request}hi`) await client.send(byte);
      await client.expect(reply(0));
      await (await origin.next()).expect("hi");
    }
    assertEquals(proxy.tunnels().map(({ host }) => host), ["a.test", "127.0.0.1", "::1", "::1"]);
  });

  test("gives each refusal its reply code and a record", async (world) => {
    const proxy = await world.proxy({ socks: true, deny: "bad.test" });
    for (
      const [request, code, status] of [
        [socksRequest("bad.test", 443), 2, 403],
        [socksRequest("unknown.test", 443), 4, 502],
        [socksRequest("127.0.0.1", await world.deadPort()), 5, 502],
        [socksRequest("a.test", 443, 2), 7, 501],
        [socksRequest("a.test", 443, 3), 7, 501],
        ["\x05\x01\0\x09", 8, 501],
        [socksRequest("a.test", 0), 1, 400],
        ...["", "a.test\0.b", "a.test\n", "a\r\nb", "a.test:80", "u@a.test"].map((
          name,
        ) => [socksRequest(name, 443), 1, 400]),
      ]
    ) {
      assertEquals([request, await (await proxy.send(GREETING + request)).text()], [request, reply(code)]);
      assertEquals(pick(await proxy.records.next(), "protocol", "status"), { protocol: "socks5", status });
    }
  });

  test("says no in the handshake, and runs nothing that was sent behind it", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ socks: true, user: "a:b", headTimeout: 300 });
    const request = socksRequest("127.0.0.1", origin.port);
    for (
      const [sent, answer] of [
        [GREETING + request, "\x05\xff"],
        [`\x05\x02\0\x02${request}`, "\x05\x02\x01\x01"],
        [`\x05\x01\x02\x01\x01a\x01x\x01\x01a\x01b${request}`, "\x05\x02\x01\x01"],
        ["\x05\x01\x02\x01\x01a", "\x05\x02\x01\x01"],
      ]
    ) assertEquals(await (await proxy.send(sent)).text(), answer);
    assertEquals(origin.peers.all, []);
  });

  test("checks a login again if the users change before its request", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ socks: true, user: "a:b" });
    const client = await proxy.send("\x05\x01\x02\x01\x01a\x01b");
    await client.expect("\x05\x02\x01\0");
    proxy.update({ user: "a:c" });
    client.send(socksRequest("127.0.0.1", origin.port));
    assertEquals([await client.text(), origin.peers.all], [reply(2).slice(2), []]);
  });
}
