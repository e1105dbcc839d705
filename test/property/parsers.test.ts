import { Buffer } from "node:buffer";
import { describe } from "node:test";
import fc from "fast-check";
import { Body } from "../../core/http/body.ts";
import { STRICT, TOLERANT } from "../../core/http/field_line.ts";
import { requestParser, responseParser } from "../../core/http/head.ts";
import { interpret } from "../../core/http/request.ts";
import { credentials, greeting, socksRequest } from "../../core/inbound/socks5.ts";
import { Channel } from "../../core/io/channel.ts";
import { parserFor } from "../../core/io/parser.ts";
import { ProxyError } from "../../core/mod.ts";
import { clientHello } from "../../core/policy/client_hello.ts";
import { readLine } from "../../core/policy/lists/line.ts";
import { plainRule } from "../../core/policy/lists/plain_line.ts";
import { parseRuleFile } from "../../core/policy/lists/reader.ts";
import { parseRule } from "../../core/policy/rule.ts";
import { authority, parseTarget } from "../../core/policy/target.ts";
import { refusalIn } from "../../core/outbound/http_connect.ts";
import { UpstreamLogin } from "../../core/outbound/login/login.ts";
import { LoginMemory } from "../../core/outbound/login/memory.ts";
import { authenticate, parseChallenge } from "../../core/outbound/login/ntlm_messages.ts";
import { socksReply } from "../../core/outbound/socks.ts";
import { socks4Reply } from "../../core/outbound/socks4.ts";
import { parseUpstream } from "../../core/outbound/upstream.ts";
import { proxyHeader } from "../../core/server/proxy_header.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { hello } from "../support/hello.ts";
import { CHALLENGE, partsOf } from "../support/ntlm.ts";
import { test } from "../support/test.ts";
import { LONG, runs } from "./runs.ts";

const latin1 = (text) => Buffer.from(text, "latin1");

function channelOf(chunks) {
  const queue = chunks.values();
  const pull = (controller) => {
    const { done, value } = queue.next();
    if (done) controller.close();
    else controller.enqueue(new Uint8Array(value));
  };
  return new Channel({ readable: new ReadableStream({ pull }), writable: new WritableStream() });
}

async function drain(source) {
  const parts = [];
  for (let read; !(read = await source.read()).done;) parts.push(read.value);
  return Buffer.concat(parts);
}

/** Each format: how to read one message from a channel, and valid samples. */
const NO_LOGIN = new UpstreamLogin(parseUpstream("p.test"), {}, { settings: {}, memory: new LoginMemory() });

const STREAMED = {
  "request head": [
    (channel) => channel.parse(requestParser()).then((head) => head && interpret(head)),
    ["CONNECT a.test:443 HTTP/1.1\r\nA: b\nC:\r\n\r\n", "\r\nPOST http://[::1]/x HTTP/1.0\nContent-Length: 1\n\n"],
  ],
  "response head": [
    (channel) =>
      channel.parse(responseParser()).then((head) => head && [head, refusalIn(head, { login: NO_LOGIN }).message]),
    [
      "HTTP/1.1 200 OK\r\nA: b\r\n\r\n",
      'HTTP/1.1 407\nProxy-Authenticate: Basic realm="a, b", c=d, NTLM\n\n',
      "HTTP/1.1 999\r\nA : b\0\r\n c\r\nD E: f\r\n\r\n",
      'HTTP/1.0 403\nProxy-Status: p; error=dns_error; details="a\\"b"\n\n',
    ],
  ],
  "chunked body": [
    async (channel) => {
      const body = new Body(channel, "chunked", STRICT);
      return [await drain(body), body.trailer];
    },
    ["3\r\nabc\r\n0A;x=y\r\n0123456789\r\n0\r\nT: v\r\n\r\n", "0\r\n\r\n"],
  ],
  "reply's chunked body": [
    async (channel) => {
      const body = new Body(channel, "chunked", TOLERANT);
      return [await drain(body), body.trailer];
    },
    ["3  \r\nabc\n0\nT : v\r\n w\r\n\r\n"],
  ],
  "SOCKS5 greeting": [(channel) => channel.parse(parserFor(greeting())), ["\x05\x02\0\x02", "\x05\0"]],
  "SOCKS5 login": [(channel) => channel.parse(parserFor(credentials())), ["\x01\x01a\x02bc", "\x01\0\0"]],
  "SOCKS5 request": [
    (channel) => channel.parse(parserFor(socksRequest())),
    ["\x05\x01\0\x01abcd\0\x01", "\x05\x01\0\x03\x06a.test\x01\xbb", `\x05\x02\0\x04${"a".repeat(18)}`],
  ],
  "SOCKS4 reply": [(channel) => channel.parse(parserFor(socks4Reply())), ["\0\x5a\0\0abcd"]],
  "ClientHello": [
    (channel) => channel.parse(parserFor(clientHello())),
    [hello(["a.test"]), hello([], { padding: 9, recordSize: 3 })],
  ],
  "SOCKS reply": [
    (channel) => channel.parse(parserFor(socksReply())),
    ["\x05\0\0\x01abcd\0\0", "\x05\0\0\x03\x02ab\0\0", `\x05\0\0\x04${"a".repeat(18)}`],
  ],
  "PROXY header": [
    (channel) => channel.parse(parserFor(proxyHeader())),
    ["PROXY TCP4 1.2.3.4 5.6.7.8 1 2\r\n", "PROXY TCP6 ::1 ::2 1 2\r\n", "PROXY UNKNOWN\r\n"]
      .concat(["\x21\x11\0\x0cabcdefghijkl", "\x20\0\0\0"].map((rest) => `\r\n\r\n\0\r\nQUIT\n${rest}`)),
  ],
};

/** Anything but a ProxyError is a fault of the parser. */
async function outcome(read) {
  try {
    return await read();
  } catch (error) {
    if (!(error instanceof ProxyError)) throw error;
    return { refused: [error.status, error.message] };
  }
}

function streamedOutcome(parse, chunks) {
  const channel = channelOf(chunks);
  return outcome(async () => ({ value: await parse(channel), rest: await drain(channel) }));
}

function mutated(samples, unit) {
  const edit = fc.tuple(fc.nat(), fc.nat(3), fc.array(unit, { maxLength: 3 }));
  return fc.tuple(fc.constantFrom(...samples), fc.array(edit, { maxLength: 4 })).map(([sample, edits]) =>
    edits.reduce((units, [at, drop, add]) => units.toSpliced(at % (units.length + 1), drop, ...add), [...sample])
  );
}

const anyByte = fc.oneof(fc.nat(255), fc.constantFrom(...latin1("\r\n\0 :;0f")));
const anyCharacter = fc.oneof(fc.string({ unit: "binary", maxLength: 1 }), fc.constantFrom(..."*.:,-/[]@%# \n01fx"));

describe("parsers of streams", () => {
  for (const [name, [parse, samples]] of Object.entries(STREAMED)) {
    test(`reads a ${name} alike at every split, and leaves what follows`, async () => {
      for (const bytes of samples.map((sample) => Buffer.concat([latin1(sample), latin1("next")]))) {
        const whole = await streamedOutcome(parse, [bytes]);
        assertEquals([whole.value !== undefined, String(whole.rest)], [true, "next"]);
        for (let at = 0; at <= bytes.length; at++) {
          assertEquals(await streamedOutcome(parse, [bytes.subarray(0, at), bytes.subarray(at)]), whole);
        }
        assertEquals(await streamedOutcome(parse, [...bytes].map((byte) => [byte])), whole);
      }
    });

    test(`gives a damaged ${name} one result however it is split`, () => {
      const input = fc.oneof({ arbitrary: mutated(samples.map(latin1), anyByte), weight: 5 }, fc.array(anyByte));
      return fc.assert(
        fc.asyncProperty(input, fc.array(fc.nat(12)), async (bytes, sizes) => {
          const rest = [...bytes];
          const chunks = [...sizes.map((size) => rest.splice(0, size)), rest];
          assertEquals(await streamedOutcome(parse, chunks), await streamedOutcome(parse, [bytes]));
        }),
        runs(500),
      );
    }, LONG);
  }
});

describe("parsers of text", () => {
  const text = (...samples) => mutated(samples, anyCharacter).map((units) => units.join(""));

  test("makes a target canonical in one step, or refuses it", () =>
    fc.assert(
      fc.asyncProperty(
        text("A.test.:443", "0x7f.1:80", "[::ffff:1.2.3.4]:1", "bü.test:65535", "[2001:db8::1]:9"),
        async (written) => {
          const target = await outcome(() => parseTarget(written));
          if (target.refused) return;
          assert(/^[a-z\d_.:-]+$/.test(target.host));
          assertEquals(parseTarget(authority(target)), target);
        },
      ),
      runs(3000),
    ), LONG);

  test("reads each rule as its own text says, or refuses it", () =>
    fc.assert(
      fc.asyncProperty(
        text(
          "*.a.test:1-2,3",
          "[fd00::/8]:*",
          "10.0.0.0/8",
          "https://a.test/",
          "0.0.0.0 a.test # c",
          "||a.test^$all",
          "local=/a.test/",
          "1.0.0.3-1.0.0.9 ; c",
        ),
        async (written) => {
          const rules = await outcome(() => parseRuleFile({ name: "f", text: written }));
          if (rules.refused) return assert(/^f:\d+: \P{Cc}+$/u.test(rules.refused[1]));
          for (const rule of rules) {
            assertEquals([...parseRuleFile({ name: "f", text: rule.text })], [{ ...rule, line: 1 }]);
          }
        },
      ),
      runs(3000),
    ), LONG);

  test("reads a line alike with and without the short cut", () =>
    fc.assert(
      fc.property(
        text(
          "0.0.0.0 a.test # c",
          "||a.test^",
          "*.a-b.test",
          ".a.test ; c",
          "local=/a.test/",
          "address=/a.test/#",
          "10.0.0.0/8",
          "127.0.0.1 localhost.localdomain",
        ),
        (line) => {
          const quick = plainRule(line);
          if (quick) assertEquals(readLine(line.trim()).rules.map(parseRule), [{ ...quick, ports: undefined }]);
        },
      ),
      runs(5000),
    ), LONG);

  test("never repeats an upstream's password", () =>
    fc.assert(
      fc.asyncProperty(text("http://u:"), text("@a.test:1"), async (before, after) => {
        const { label, refused } = await outcome(() => parseUpstream(`${before}HUNTER_two${after}`));
        assert(!/hunter/i.test(refused?.[1] ?? "") && !(after.includes("@") && /hunter/i.test(label ?? "")));
      }),
      runs(1000),
    ), LONG);
});

test("refuses a damaged NTLM challenge, or gives it a bounded NTLMv2 answer", () => {
  const edits = fc.array(fc.tuple(fc.nat(CHALLENGE.length - 1), fc.nat(255)), { maxLength: 4 });
  return fc.assert(
    fc.asyncProperty(edits, fc.oneof(fc.constant(CHALLENGE.length), fc.nat(9000)), async (changes, length) => {
      const bytes = Buffer.concat([CHALLENGE], length);
      for (const [at, byte] of changes) bytes[at] = byte;
      const answer = await outcome(() =>
        authenticate(parseChallenge(bytes), { username: "a", password: "b" }, { service: "c/d" })
      );
      // The response of NTLMv1 has 24 bytes.
      assert(answer.refused || answer.length < length + 300 && partsOf(answer).nt.length >= 52);
    }),
    runs(1000),
  );
}, LONG);
