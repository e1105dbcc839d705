// RFC 1320. NTLM hashes the password with it, and no runtime has it any more.

const ROUNDS = [
  {
    mix: (x: number, y: number, z: number) => x & y | ~x & z,
    add: 0,
    shifts: [3, 7, 11, 19],
    order: "0123456789abcdef",
  },
  {
    mix: (x: number, y: number, z: number) => x & y | x & z | y & z,
    add: 0x5a827999,
    shifts: [3, 5, 9, 13],
    order: "048c159d26ae37bf",
  },
  {
    mix: (x: number, y: number, z: number) => x ^ y ^ z,
    add: 0x6ed9eba1,
    shifts: [3, 9, 11, 15],
    order: "084c2a6e195d3b7f",
  },
];

export function md4(message: Uint8Array): Uint8Array {
  const padded = new Uint8Array((message.length + 72) & ~63);
  const words = new DataView(padded.buffer);
  padded.set(message);
  padded[message.length] = 0x80;
  words.setBigUint64(padded.length - 8, BigInt(message.length) * 8n, true);

  let state = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476];
  for (let block = 0; block < padded.length; block += 64) {
    let [a, b, c, d] = state;
    for (const { mix, add, shifts, order } of ROUNDS) {
      for (let step = 0; step < 16; step++) {
        const sum = a + mix(b, c, d) + words.getUint32(block + 4 * parseInt(order[step], 16), true) + add;
        [a, b, c, d] = [d, sum << shifts[step % 4] | sum >>> 32 - shifts[step % 4], b, c];
      }
    }
    state = [a, b, c, d].map((word, index) => state[index] + word | 0);
  }
  return Uint8Array.from({ length: 16 }, (_, index) => state[index >> 2] >>> 8 * (index % 4));
}
