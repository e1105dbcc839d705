// In memory only: these tests name addresses beyond loopback.

import { Buffer } from "node:buffer";
import { describe } from "node:test";
import { createProxy } from "../../core/mod.ts";
import { decodeFile } from "../../core/options/decode.ts";
import { ownPorts } from "../../core/options/listening.ts";
import { endpoint } from "../../core/options/values.ts";
import { parseAddress } from "../../core/policy/address.ts";
import { assert, assertEquals, assertMatch, assertNotMatch, assertThrows } from "../support/assert.ts";
import { hello } from "../support/hello.ts";
import { FakeNetwork } from "../support/memory.ts";
import { basic, connectHead } from "../support/peer.ts";
import { pick, test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

const PUBLIC = "93.184.216.34";

/** A proxy with the real defaults, in a world where every name is public and every address answers. */
function guarded(t, options = {}, names = {}) {
  const world = memoryWorld(t);
  const { network } = world;
  network.names = { get: (name) => names[name] ?? [PUBLIC] };
  network.listeners.set("*", (socket) => socket.writable.close());
  const proxy = world.proxy(options, {});
  async function ask(target, ...fields) {
    const client = await proxy.send(Buffer.from(connectHead(target, ...fields)));
    client.end();
    const reply = await client.text();
    return { ...await proxy.records.next(), reply };
  }
  async function expect(status, targets, ...fields) {
    for (const target of targets.trim().split(/\s+/)) {
      assertEquals([target, (await ask(target, ...fields)).status], [target, status]);
    }
  }
  return { world, network, proxy, ask, expect };
}

describe("rules", () => {
  test("matches the canonical form of names", async (t) => {
    const { expect, ask } = guarded(t, { deny: ["bad.test", "xn--bcher-kva.test", "MÜNCHEN.test."] });
    await expect(403, "BAD.test.:443 bücher.test:443 xn--mnchen-3ya.test:443 ｂａｄ。test:443");
    assertEquals((await ask("Grüße.TEST.:443")).host, "xn--gre-6ka8l.test");
  });

  test("tells a name, its subdomains and both apart", async (t) => {
    const { expect } = guarded(t, { allow: ["one.test", "*.below.test", ".good.test"] });
    await expect(200, "one.test:443 a.below.test:443 a.b.below.test:80 good.test:443 a.good.test:563");
    await expect(
      403,
      `a.one.test:443 below.test:443 evil-good.test:443 good.test.evil.test:443 test:443 ${PUBLIC}:443`,
    );
  });

  test("gives an allow rule the allowed ports and a deny rule all", async (t) => {
    const { expect } = guarded(t, {
      allow: [
        "a.test, b.test:22,8000-8999,c.test:*",
        "[2600::/16]:22",
        "[2601::]/16:23",
        "https://d.test/",
        "ws://e.test",
      ],
      deny: ["c.test:25", "2600::5"],
    });
    await expect(200, "a.test:443 b.test:22 b.test:8999 c.test:1 [2600::1]:22 [2601::1]:23 d.test:443 e.test:80");
    await expect(403, "a.test:22 b.test:443 b.test:9000 c.test:25 [2600::1]:443 [2600::5]:22 d.test:80");
  });

  test("allows nothing with a list that is given but empty", async (t) => {
    await guarded(t, { allow: [] }).expect(403, "a.test:443");
    await guarded(t, { allowFile: { name: "f", text: "# nothing\n" } }).expect(403, "a.test:443");
    await guarded(t, { allowClient: [] }).expect(403, "a.test:443");
    await guarded(t, { user: [] }).expect(407, "a.test:443");
  });

  test("never looks up a name that is refused", async (t) => {
    const { expect, network } = guarded(t, {
      allow: [".a.test", `${PUBLIC}/8`],
      deny: "no.a.test",
      decide: () => ({ deny: "no" }),
    });
    await expect(403, "secret.b.test:443 no.a.test:443 a.test:22 yes.a.test:443");
    assertEquals([network.lookups, network.dials], [[], []]);
  });

  test("judges every spelling of an address as that address", async (t) => {
    const { ask } = guarded(t);
    const spellings =
      "127.1 2130706433 0x7f.0.0.1 0177.0.0.1 0x7F000001 127.0.0.1. １２７.0.0.1 [::ffff:127.0.0.1] [::FFFF:7f00:1]";
    for (const host of spellings.split(" ")) {
      assertEquals(pick(await ask(`${host}:443`), "host", "error"), {
        host: "127.0.0.1",
        error: "destination_ip_prohibited",
      });
    }
    await guarded(t).expect(400, "256.1.1.1:443 1.2.3.4.5:443 08.1.1.1:443 a.1:443 4294967296:443");
  });

  test("guards whatever is not public unicast, however it is wrapped", async (t) => {
    const { expect, network } = guarded(t, { allow: ["0.0.0.0/0", "::/0", "64:ff9b::/96"] });
    const ipv4 = `0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.0 100.127.255.255 127.255.255.255 169.254.169.254 172.16.0.0
      172.31.255.255 192.0.0.192 192.0.2.1 192.88.99.1 192.168.1.1 198.18.0.0 198.19.255.255 198.51.100.1 203.0.113.1
      224.0.0.1 239.255.255.255 240.0.0.1 255.255.255.255 168.63.129.16`;
    for (const address of ipv4.split(/\s+/)) {
      const [high, low] = Buffer.from(address.split(".").map(Number)).toString("hex").match(/..../g);
      const forms = [
        `::ffff:${address}`,
        `::${address}`,
        `::ffff:0:${address}`,
        `64:ff9b::${address}`,
        `2002:${high}:${low}::1`,
      ];
      forms.push(`2001:0:${high}:${low}::1`, `2600::5efe:${address}`, `2600::200:5efe:${address}`);
      await expect(403, [address, ...forms.map((form) => `[${form}]`)].map((host) => `${host}:443`).join(" "));
    }
    const ipv6 =
      ":: ::1 fe80::1 fec0::1 fc00::1 fd00:ec2::254 ff02::1 100::1 100:0:0:1::1 2001:db8::1 2001:2::1 3fff::1 5f00::1";
    await expect(403, `${ipv6} 64:ff9b:1::1`.replace(/\S+/g, "[$&]:443"));
    assertEquals(network.dials, []);
    const neighbours = "9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255";
    await expect(200, `${neighbours} [2600::1] [2001:200::1] [64:ff9b::${PUBLIC}]`.replace(/\S+/g, "$&:443"));
  });

  test("lifts the guard only as far as it is told to", async (t) => {
    const names = { "db.test": ["10.1.0.5"], "lo.test": ["127.0.0.1"], "lan.test": ["192.168.0.9"] };
    const { expect } = guarded(t, {
      allow: ["*:*", "10.1.0.0/16:5432", "localhost:81", "172.0.0.0/8"],
      allowPrivate: "192.168.0.0/24",
    }, names);
    await expect(200, "10.1.2.3:5432 db.test:5432 localhost:81 lan.test:443 192.168.0.1:22");
    await expect(403, "10.1.2.3:443 db.test:443 localhost:82 lo.test:81 127.0.0.1:81 172.16.0.1:443 192.168.1.1:443");
    await guarded(t, { allow: "localhost", resolve: "localhost=10.0.0.1" }).expect(403, "localhost:443");
  });

  test("dials only the vetted addresses of a name", async (t) => {
    const names = { "mixed.test": ["10.0.0.1", "8.8.8.8", "64:ff9b::808:808", PUBLIC], "denied.test": ["8.8.4.4"] };
    const { expect, network } = guarded(t, { deny: "8.8.0.0/16" }, names);
    await expect(200, "mixed.test:443");
    await expect(403, "denied.test:443 [64:ff9b::808:808]:443");
    assertEquals(network.dials.map(({ address }) => address), [PUBLIC]);
  });

  test("guards literals through an upstream, and leaves names to it", async (t) => {
    const { expect, network } = guarded(t, { decide: () => ({ upstream: "http://10.0.0.8:3128" }) });
    await expect(403, "169.254.169.254:80");
    await expect(502, "a.test:443");
    assertEquals([network.lookups, network.dials.map(({ address }) => address)], [[], ["10.0.0.8"]]);
  });

  test("knows its own ports at every address that reaches them", () => {
    const isOwn = ownPorts(() => [endpoint("0.0.0.0:1"), endpoint("127.0.0.1:2")], (address) => address === "10.0.0.7");
    const own = (port) =>
      ["0.0.0.0", "::", "127.0.0.1", "127.0.0.2", "10.0.0.7", "10.0.0.8"].filter((text) =>
        isOwn(parseAddress(text), port)
      );
    assertEquals([own(1), own(2), own(3)], [["0.0.0.0", "::", "127.0.0.1", "127.0.0.2", "10.0.0.7"], [
      "0.0.0.0",
      "::",
      "127.0.0.1",
    ], []]);
  });

  test("tells the operator the fix, and the client no address or path", async (t) => {
    const denyFile = { name: "/etc/secret/deny.txt", text: "\n*.bad.test\n" };
    const { ask } = guarded(t, { allow: [".test"], denyFile }, { "db.test": ["10.1.0.5"] });
    const [denied, inner, unlisted] = [
      await ask("a.bad.test:443"),
      await ask("db.test:443"),
      await ask("a.example:443"),
    ];
    assertEquals(denied.rule, "deny *.bad.test (/etc/secret/deny.txt:2)");
    assertMatch(inner.reason, /--allow-private 10.1.0.5/);
    assertMatch(unlisted.reason, /--allow a.example:443/);
    assertNotMatch(denied.reply + inner.reply, /secret|10\.1/);
  });

  test("lets through under report only what the allow list alone refuses", async (t) => {
    const { ask, expect } = guarded(t, { report: true, allow: "a.test", deny: "b.test" }, { "db.test": ["10.0.0.1"] });
    assertEquals(pick(await ask("c.test:443"), "status", "wouldDeny"), { status: 200, wouldDeny: true });
    assertEquals((await ask("a.test:443")).wouldDeny, undefined);
    assertEquals((await ask("db.test:443")).wouldDeny, undefined);
    await expect(403, "b.test:443 c.test:25 db.test:443 10.0.0.1:443");
  });

  test("lets a user's allow replace the list, and a user's deny add to it", async (t) => {
    const users = { ann: { password: "x", allow: ".b.test", deny: "no.b.test" }, bo: { password: "x" } };
    const { expect } = guarded(t, { allow: "a.test", deny: "never.b.test", users });
    await expect(200, "b.test:443", basic("ann:x"));
    await expect(403, "a.test:443 no.b.test:443 never.b.test:443", basic("ann:x"));
    await expect(200, "a.test:443", basic("bo:x"));
    await expect(403, "b.test:443", basic("bo:x"));
  });

  test("takes for an address target no SNI, or one that the rules allow", async (t) => {
    const { world, proxy } = guarded(t, { requireTls: 443, allow: [PUBLIC, "a.test"] });
    const origin = world.origin({ address: PUBLIC, port: 443 });
    for (const [names, passes] of [[[], true], [["a.test"], true], [["b.test"], false]]) {
      const [client, server] = await proxy.tunnel(origin);
      client.send(hello(names));
      assertEquals((await server.bytes(1)).length === 1, passes);
    }
  });

  test("reads a rule file however it was saved", async (t) => {
    const text =
      "# Grüße\r\n\r\n127.0.0.1 localhost\r\nfe80::1%lo0 localhost\r\n0.0.0.0\tads.test more.test # x\r\n  BÜ.Test \r\n";
    const utf16 = Buffer.from(`\ufeff${text}`, "utf16le");
    const latin1Comment = Buffer.concat([Buffer.from("# Grüße", "latin1"), Buffer.from(text.slice(7))]);
    for (
      const bytes of [
        Buffer.from(`\ufeff${text}`),
        utf16,
        utf16.subarray(2),
        Buffer.from(utf16).swap16(),
        latin1Comment,
      ]
    ) {
      const { expect, ask } = guarded(t, { allowFile: { name: "f", text: decodeFile("f", bytes) } });
      await expect(200, "ads.test:443 more.test:443");
      await expect(403, "localhost:443 0.0.0.0:443");
      assertEquals((await ask("bü.test:443")).rule, "allow BÜ.Test (f:6)");
    }
    assertThrows(() => decodeFile("f", Buffer.from(text, "latin1")), /f:6: this is not UTF-8/);
  });

  test("names the file, the line and the fault of a bad rule", () => {
    for (
      const [rule, fault] of [
        ["api.*.example", /wildcard in the middle/],
        ["https://a.test/x", /has a path/],
        ["a.test/x", /has a path/],
        ["a.test:0", /list of ports/],
        ["a.test:9-1", /list of ports/],
        ["10.0.0.0/33", /not an IPv4 address or range/],
        ["010.0.0.1", /not an IPv4 address or range/],
        ["a.test and b.test", /one rule on a line/],
        ["10.0.0.1 10.0.0.255 24", /one rule on a line/],
        ["\x1b[31m", /"\\u001b\[31m"/],
      ]
    ) {
      assertThrows(
        () => createProxy({ denyFile: { name: "deny.txt", text: `ok.test\n${rule}` } }, new FakeNetwork()),
        (error) => {
          assert(error.message.includes("deny.txt:2: ") && fault.test(error.message), error.message);
          return true;
        },
      );
    }
  });
});

describe("allowLoopback", () => {
  test("allows what is written as loopback, and changes nothing else", async (t) => {
    const world = memoryWorld(t);
    world.network.listeners.set("*", () => {});
    world.network.names.set("rebound.test", ["127.0.0.1"]).set("public.test", ["1.1.1.1"]);
    const users = { ann: { password: "x" }, bo: { password: "x", allow: [] } };
    const proxy = world.proxy({ allowLoopback: true, deny: "localhost:9", users, upstream: [] }, {});
    const allowed = ["localhost:8", "app.localhost:8", "127.9.9.9:8", "[::1]:8", "public.test:443"];
    for (
      const target of [...allowed, "localhost:9", "rebound.test:443", "public.test:8", "10.0.0.1:443", "0.0.0.0:443"]
    ) {
      assertEquals([target, await proxy.status(connectHead(target, basic("ann:x")))], [
        target,
        allowed.includes(target) ? 200 : 403,
      ]);
    }
    assertEquals(await proxy.status(connectHead("localhost:8", basic("bo:x"))), 403);
  });
});
