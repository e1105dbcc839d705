// Calls of a PAC script's helpers, with what each gives. The interop suite has pactester confirm those that it knows.

export const NAMES = { "in.test": "10.1.2.3", "out.test": "192.0.2.7" };

export const NETSCAPE = [
  ['isPlainHostName("www")', "true"],
  ['isPlainHostName("www.a.test")', "false"],
  ['dnsDomainIs("www.a.test", ".a.test")', "true"],
  ['dnsDomainIs("www", ".a.test")', "false"],
  ['dnsDomainIs("ba.test", "a.test")', "true"],
  ['localHostOrDomainIs("www", "www.a.test")', "true"],
  ['localHostOrDomainIs("www.a.test", "www.a.test")', "true"],
  ['localHostOrDomainIs("www.b.test", "www.a.test")', "false"],
  ['localHostOrDomainIs("ww", "www.a.test")', "false"],
  ['dnsDomainLevels("www")', "0"],
  ['dnsDomainLevels("www.a.test")', "2"],
  ['shExpMatch("http://a.test/people/ari/x", "*/ari/*")', "true"],
  ['shExpMatch("axtest", "a.test")', "false"],
  ['shExpMatch("a1.test", "a?.test")', "true"],
  ['shExpMatch("b.test", "(a|b).test")', "true"],
  ['dnsResolve("in.test")', "10.1.2.3"],
  ['dnsResolve("192.0.2.1")', "192.0.2.1"],
  ['dnsResolve("none.test")', "null"],
  ['isResolvable("out.test")', "true"],
  ['isResolvable("none.test")', "false"],
  ['isInNet("in.test", "10.0.0.0", "255.0.0.0")', "true"],
  ['isInNet("out.test", "10.0.0.0", "255.0.0.0")', "false"],
  ['isInNet("none.test", "0.0.0.0", "0.0.0.0")', "false"],
  ['isInNet("192.168.7.9", "192.0.7.0", "255.0.255.0")', "true"],
  ['["out.test", "in.test"].some(function (name) { return isInNet(name, "10.1.2.3", "255.255.255.255"); })', "true"],
  ['convert_addr("104.16.41.2")', "1745889538"],
  ['weekdayRange("SUN", "SAT")', "true"],
  ['weekdayRange(DAYS[now.getUTCDay()], "GMT")', "true"],
  ["weekdayRange(DAYS[(now.getDay() + 3) % 7])", "false"],
  ['dateRange("JAN", "DEC")', "true"],
  ["dateRange(1995, 1997)", "false"],
  ["dateRange(now.getFullYear())", "true"],
  ['dateRange(1, "JUN", 1995, 15, "AUG", 2995)', "true"],
  ['dateRange("OCT", 1995, "MAR", 1996)', "false"],
  ["timeRange(0, 23)", "true"],
  ["timeRange((now.getHours() + 5) % 24)", "false"],
  ['timeRange(0, 0, 0, 23, 59, 59, "GMT")', "true"],
];

export const MICROSOFT = [
  ['dnsResolveEx("in.test")', "10.1.2.3"],
  ['dnsResolveEx("none.test")', ""],
  ['isResolvableEx("in.test")', "true"],
  ['isInNetEx("198.95.249.79", "198.95.0.0/16")', "true"],
  ['isInNetEx("3ffe:8311:ffff::1", "3ffe:8311:ffff::/48")', "true"],
  ['isInNetEx("3ffe:8311:fffe::1", "3ffe:8311:ffff::/48")', "false"],
  ['isInNetEx("in.test", "::/0")', "false"],
  [
    'sortIpAddressList("10.2.3.9;2001:4898:28:3:201:2ff:feea:fc14;::1;127.0.0.1")',
    "::1;2001:4898:28:3:201:2ff:feea:fc14;10.2.3.9;127.0.0.1",
  ],
  ["getClientVersion()", "1.0"],
];

/** A script whose answer is what these calls give, with "|" between them. */
export function scriptOf(samples) {
  return `var DAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
    function FindProxyForURL(url, host) {
      var now = new Date();
      return [${samples.map(([call]) => `String(${call})`).join(",\n")}].join("|");
    }`;
}
