// A filter of system calls for --writable. It shuts two ways out that no mount or namespace does.

import { endianness } from "node:os";
import process from "node:process";
import { badOption } from "../../../../core/errors.ts";

/** The numbers of one calling convention. `socketcall` hides its arguments from a filter. */
interface Convention {
  auditArch: number;
  ioctl: number[];
  socket: number;
  socketcall?: number;
}

/** A machine may run programs of several conventions. 514 is x32's. */
const X86: Convention[] = [
  { auditArch: 0xc000003e, ioctl: [16, 514], socket: 41 },
  { auditArch: 0x40000003, ioctl: [54], socket: 359, socketcall: 102 },
];
const ARM: Convention[] = [{ auditArch: 0xc00000b7, ioctl: [29], socket: 198 }, {
  auditArch: 0x40000028,
  ioctl: [54],
  socket: 281,
}];
const CONVENTIONS: Record<string, Convention[] | undefined> = {
  x64: X86,
  ia32: X86,
  arm64: ARM,
  arm: ARM,
  riscv64: [{ auditArch: 0xc00000f3, ioctl: [29], socket: 198 }],
  ppc64: [{ auditArch: 0xc0000015, ioctl: [54], socket: 326, socketcall: 102 }],
};

/** Each of these can type into a terminal. */
const [TIOCSTI, TIOCLINUX] = [0x5412, 0x541c];
const [AF_VSOCK, SYS_SOCKET] = [40, 1];
/** A ring can make a socket with no system call that a filter sees. */
const IO_URING_SETUP = 425;
const X32_BIT = 0x40000000;
const [EPERM, ENOSYS] = [1, 38];
/** Offsets in `struct seccomp_data`. The kernel reads only the low half of these arguments. */
const AT = { number: 0, arch: 4, firstArgument: 16, secondArgument: 24 };

/** Classic BPF. */
type Instruction = [code: number, ifTrue: number, ifFalse: number, operand: number];

const load = (offset: number): Instruction => [0x20, 0, 0, offset];
const mask = (bits: number): Instruction => [0x54, 0, 0, bits >>> 0];
const fail = (errno: number): Instruction => [0x06, 0, 0, 0x50000 | errno];
const ALLOW: Instruction = [0x06, 0, 0, 0x7fff0000];

function when(value: number, ...then: Instruction[]): Instruction[] {
  return [[0x15, 0, then.length, value], ...then];
}

function refusing(call: number, argument: number, values: number[]): Instruction[] {
  return when(call, load(argument), ...values.flatMap((value) => when(value, fail(EPERM))), ALLOW);
}

export function seccompFilter(): Uint8Array {
  const conventions = CONVENTIONS[process.arch];
  if (!conventions || endianness() !== "LE") {
    throw badOption("writable", `there is no system call filter for ${process.arch}`);
  }
  const program = [
    load(AT.arch),
    ...conventions.flatMap(({ auditArch, ioctl, socket, socketcall }) =>
      when(
        auditArch,
        load(AT.number),
        mask(~X32_BIT),
        ...ioctl.flatMap((call) => refusing(call, AT.secondArgument, [TIOCSTI, TIOCLINUX])),
        ...refusing(socket, AT.firstArgument, [AF_VSOCK]),
        ...socketcall ? refusing(socketcall, AT.firstArgument, [SYS_SOCKET]) : [],
        ...when(IO_URING_SETUP, fail(ENOSYS)),
        ALLOW,
      )
    ),
    fail(ENOSYS),
  ];
  const words = program.flatMap(([code, ifTrue, ifFalse, operand]) => [code | ifTrue << 16 | ifFalse << 24, operand]);
  return new Uint8Array(Uint32Array.from(words).buffer);
}
