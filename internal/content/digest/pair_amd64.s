//go:build !purego

#include "textflag.h"

// Each hash has its state in two registers, and its last 16 message words in four.
//
//	first:  state X1 X2, words X3 X4 X5 X6, message SI
//	second: state X7 X8, words X9 X10 X11 X12, message DI
//
// SHA256RNDS2 reads its two words from X0. X13 and X14 are scratch.

// LOAD reads four big-endian words of each message.
#define LOAD(offset, a, b) \
	VMOVDQU offset(SI), a; \
	VMOVDQU offset(DI), b; \
	VPSHUFB byteSwap<>(SB), a, a; \
	VPSHUFB byteSwap<>(SB), b, b

// EXPAND replaces the oldest four words, w0, with the next four.
#define EXPAND(w0, w1, w2, w3) \
	SHA256MSG1 w1, w0; \
	VPALIGNR   $4, w2, w3, X0; \
	VPADDD     X0, w0, w0; \
	SHA256MSG2 w3, w0

// ROUNDS does four rounds of each hash, by turns, with the words in a and b.
#define ROUNDS(offset, a, b) \
	VPADDD      offset(R8), a, X13; \
	VPADDD      offset(R8), b, X14; \
	VMOVDQA     X13, X0; \
	SHA256RNDS2 X0, X1, X2; \
	VMOVDQA     X14, X0; \
	SHA256RNDS2 X0, X7, X8; \
	VPSRLDQ     $8, X13, X0; \
	SHA256RNDS2 X0, X2, X1; \
	VPSRLDQ     $8, X14, X0; \
	SHA256RNDS2 X0, X8, X7

// SIXTEEN does sixteen rounds, and makes the words for the sixteen after them.
#define SIXTEEN(offset) \
	ROUNDS((offset+0), X3, X9); \
	EXPAND(X3, X4, X5, X6); \
	EXPAND(X9, X10, X11, X12); \
	ROUNDS((offset+16), X4, X10); \
	EXPAND(X4, X5, X6, X3); \
	EXPAND(X10, X11, X12, X9); \
	ROUNDS((offset+32), X5, X11); \
	EXPAND(X5, X6, X3, X4); \
	EXPAND(X11, X12, X9, X10); \
	ROUNDS((offset+48), X6, X12); \
	EXPAND(X6, X3, X4, X5); \
	EXPAND(X12, X9, X10, X11)

// FOLD adds the state from before the chunk, at saved, and saves the sum.
#define FOLD(saved, reg) \
	VPADDD  saved, reg, reg; \
	VMOVDQU reg, saved

// func compressPair(x, y *state, a, b *byte, n int)
TEXT ·compressPair(SB), NOSPLIT, $0-40
	MOVQ    x+0(FP), AX
	MOVQ    y+8(FP), BX
	MOVQ    a+16(FP), SI
	MOVQ    b+24(FP), DI
	MOVQ    n+32(FP), CX
	LEAQ    ·roundConstants(SB), R8
	VMOVDQU 0(AX), X1
	VMOVDQU 16(AX), X2
	VMOVDQU 0(BX), X7
	VMOVDQU 16(BX), X8

chunk:
	LOAD(0, X3, X9)
	LOAD(16, X4, X10)
	LOAD(32, X5, X11)
	LOAD(48, X6, X12)
	SIXTEEN(0)
	SIXTEEN(64)
	SIXTEEN(128)
	ROUNDS(192, X3, X9)
	ROUNDS(208, X4, X10)
	ROUNDS(224, X5, X11)
	ROUNDS(240, X6, X12)
	FOLD(0(AX), X1)
	FOLD(16(AX), X2)
	FOLD(0(BX), X7)
	FOLD(16(BX), X8)
	ADDQ $64, SI
	ADDQ $64, DI
	SUBQ $64, CX
	JG   chunk
	RET

DATA  byteSwap<>+0(SB)/8, $0x0405060700010203
DATA  byteSwap<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL byteSwap<>(SB), RODATA|NOPTR, $16
