// In memory only: the addresses here lie beyond loopback.

import { Buffer } from "node:buffer";
import { BlockList } from "node:net";
import fc from "fast-check";
import { assert, assertEquals } from "../support/assert.ts";
import { connectHead } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";
import { LONG, runs } from "./runs.ts";

// The oracle shares no code with the guard. Its last range is the test's deny rule.
const FORBIDDEN =
  `0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
  192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 8.8.0.0/16`
    .split(/\s+/).map((range) => range.split("/"));
const oracle = new BlockList();
for (const [start, length] of FORBIDDEN) oracle.addSubnet(start, Number(length));

const toNumber = (text) => Buffer.from(text.split(".").map(Number)).readUInt32BE();
const toText = (number) => [24, 16, 8, 0].map((shift) => number >>> shift & 255).join(".");
const groups = (number) => `${(number >>> 16).toString(16)}:${(number & 0xffff).toString(16)}`;

const edge = fc.tuple(fc.constantFrom(...FORBIDDEN), fc.boolean(), fc.integer({ min: -2, max: 2 }))
  .map(([[start, length], atEnd, offset]) => toNumber(start) + (atEnd ? 2 ** (32 - length) : 0) + offset >>> 0);
const place = fc.oneof(edge, fc.integer().map((number) => number >>> 0));

const ANSWER_FORMS = [
  toText,
  (number) => `::ffff:${toText(number)}`,
  (number) => `64:ff9b::${groups(number)}`,
  (number) => `2002:${groups(number)}::1`,
];
const LITERAL_FORMS = [
  ...ANSWER_FORMS.slice(1).map((form) => (number) => `[${form(number).toUpperCase()}]`),
  toText,
  String,
  (number) => `0x${number.toString(16)}`,
  (number) => `0${(number >>> 24).toString(8)}.${number & 0xffffff}.`,
];

/** The IPv4 address that a dial really leads to. */
function destination(address) {
  if (!address.includes(":")) return address;
  const [before, after = ""] = address.split("::").map((half) => half.split(":").filter(Boolean));
  const words = [...before, ...Array(8 - before.length - after.length).fill("0"), ...after].map((word) =>
    parseInt(word, 16)
  );
  const [high, low] = words[0] === 0x2002 ? words.slice(1) : words.slice(6);
  return toText(high * 65536 + low);
}

test("dials exactly the public addresses, whatever the target and the DNS answers", () => {
  const answer = fc.tuple(place, fc.constantFrom(...ANSWER_FORMS));
  const literal = fc.option(fc.tuple(place, fc.constantFrom(...LITERAL_FORMS)), { freq: 2 });
  return fc.assert(
    fc.asyncProperty(literal, fc.array(answer, { maxLength: 5 }), async (literal, answers) => {
      const cleanUps = [];
      const world = memoryWorld({ defer: (cleanUp) => cleanUps.push(cleanUp) });
      // A second lookup would get another answer. Every dial is refused, so that all candidates are tried.
      const replies = [answers.map(([number, form]) => form(number)), ["169.254.169.254"]];
      world.network.names.set("a.test", () => replies.shift());
      const proxy = world.proxy({ deny: "8.8.0.0/16" }, {});
      const status = await proxy.status(connectHead(`${literal ? literal[1](literal[0]) : "a.test"}:443`));
      cleanUps.forEach((cleanUp) => cleanUp());

      const candidates = (literal ? [literal] : answers).map(([number]) => toText(number));
      const expected = new Set(candidates.filter((address) => !oracle.check(address)));
      assertEquals(new Set(world.network.dials.map(({ address }) => destination(address))), expected);
      assert(status === (expected.size > 0 || candidates.length === 0 ? 502 : 403));
    }),
    runs(2000),
  );
}, LONG);
