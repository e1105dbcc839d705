import { describe } from "node:test";
import { ListReader, parseRuleFile, toEnd } from "../../core/policy/lists/reader.ts";
import { EVERY_PORT } from "../../core/policy/rule.ts";
import { RuleSet } from "../../core/policy/rule_set.ts";
import { parseTarget } from "../../core/policy/target.ts";
import { assertEquals, assertMatch, assertThrows } from "../support/assert.ts";
import { test } from "../support/test.ts";

const read = (text) => parseRuleFile({ name: "f", text });
const rulesOf = (list) => [...list].map(({ text }) => text).join(" ");

describe("published lists", () => {
  for (
    const [text, rules] of [
      [
        "[Adblock Plus 2.0]\n! a comment\n||ads.example^\n||b.example^$third-party,important",
        ".ads.example .b.example",
      ],
      ["||*.a.example^\n||198.51.100.1^\n||c.example:8080^|", "*.a.example 198.51.100.1 .c.example:8080"],
      [
        "local=/a.example/\nserver=/b.example/c.example/\naddress=/.d.example/#",
        ".a.example .b.example .c.example .d.example",
      ],
      [
        "address=/a.example/0.0.0.0 # why\naddress=/b.example/::\naddress=/c.example/",
        ".a.example .b.example .c.example",
      ],
      ["; head\n198.51.100.0/24 ; R1\na.example;x\nb.example ! y", "198.51.100.0/24 a.example b.example"],
      ["198.51.100.3-198.51.100.9", "198.51.100.3/32 198.51.100.4/30 198.51.100.8/31"],
      ["0.0.0.0 - 255.255.255.255\n2001:db8::1-2001:db8::3", "0.0.0.0/0 2001:db8::1/128 2001:db8::2/127"],
      ["a.example:443 b.example:443\n10.0.0.1\t10.0.0.2", "a.example:443 b.example:443 10.0.0.1 10.0.0.2"],
      ["a.example:80, 443, b.example", "a.example:80, 443 b.example"],
      ["0 a.example\n0.0.0.0 198.51.100.1\n:: b.example\nfe80::1%lo0 localhost", "a.example 198.51.100.1 b.example"],
      ["a.example##not adblock, so a comment", "a.example"],
    ]
  ) {
    test(`reads ${JSON.stringify(text)}`, () => {
      const list = read(text);
      assertEquals([rulesOf(list), list.notes, list.doubts], [rules, [], []]);
    });
  }

  test("skips and counts names that no request could have", () => {
    const list = read(`a.example\n0.0.0.0 x..example b.example\nc.example\n${"x".repeat(64)}.example\n||d%20.example^`);
    assertEquals(rulesOf(list), "a.example b.example c.example");
    assertEquals(list.notes, ["skipped 3 that no request could have, the first on line 2"]);
  });

  test("refuses what it cannot honour, and says what the file seems to be", () => {
    for (
      const [text, expected] of [
        ["^ads\\.example$", /^f:1: .* is a regular expression.*seems to be a list of regular expressions/],
        ["||a.example^\n@@||b.example^", /^f:2: .* is an exception.*seems to be an adblock list/],
        ["||a.example/ads^", /has a path/],
        ["||a.example^$domain=b.example", /modifier "domain=b.example"/],
        ["a.example##.banner\n||b.example^", /^f:1: .* hides a part of a page/],
        ["server=/a.example/198.51.100.1", /does not block/],
        ["<!DOCTYPE html>\n<html>", /seems to be a web page or an error message.*see also line 2$/],
        ["404: Not Found", /an error message/],
        ["Not Found", /an error message/],
        ['{"message": "no"}', /seems to be JSON/],
        ["ads.example CNAME .", /a DNS zone/],
        ["https://a.example/x", /URLs with paths/],
        ["198.51.100.1 5", /has a space/],
        ["198.51.100.300", /not an IPv4 address/],
        ["198.51.100.9-198.51.100.3", /from a lower address/],
        ["x..a\ny..b\nc.example", /it is no list/],
        ["a.*.example\n".repeat(5000), /^f:1: .*see also line 2, 3, 4, 5, 6, 7, 8, 9, 10 and more$/],
      ]
    ) assertThrows(() => read(text), { message: expected });
  });

  test("doubts a list that may block less than was meant, and keeps its meaning", () => {
    for (
      const [text, rules, doubt] of [
        ["198.51.100.7 scanner", "scanner", /line 1 is read as a hosts line/],
        ["*.a.example\n*.b.example", "*.a.example *.b.example", /does not cover the name itself/],
        ["# nothing", "", /no rule/],
      ]
    ) {
      assertEquals(rulesOf(read(text)), rules);
      assertMatch(read(text).doubts.join(), doubt);
    }
  });

  test("numbers its lines alike wherever the text is split", () => {
    const text = "a.example\r\n\r\nbü.example\rc.example\n";
    for (let at = 0; at <= text.length; at++) {
      const reader = new ListReader("f");
      for (const part of [text.slice(0, at), text.slice(at)]) reader.push(part);
      assertEquals([...toEnd(reader.finish())].map(({ text, line }) => `${line} ${text}`), [
        "1 a.example",
        "3 bü.example",
        "4 c.example",
      ]);
    }
  });

  test("finds every rule of a long list with its line, and no other", () => {
    const hosts = Array.from(
      { length: 150_000 },
      (_, i) => i % 3 ? `n${i}.test` : `10.${i >> 16}.${i >> 8 & 255}.${i & 255}`,
    );
    const set = new RuleSet([read(hosts.filter((_, i) => i % 2 === 0).join("\n"))], EVERY_PORT);
    assertEquals(
      hosts.filter((host, i) => set.match(parseTarget(`${host}:1`))?.line !== (i % 2 ? undefined : i / 2 + 1)),
      [],
    );
  });
});
