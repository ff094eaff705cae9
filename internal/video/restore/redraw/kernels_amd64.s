#include "textflag.h"

// kernels.go says what each of these does. Counts are multiples of 8, and above 0.

// BETWEEN sets r to the row at SI, moved by the part of a sample in Y14, and goes to the next row.
#define BETWEEN(r) \
	VMOVUPS     (SI), r;    \
	VMOVUPS     4(SI), Y2;  \
	VSUBPS      r, Y2, Y2;  \
	VFMADD231PS Y14, Y2, r; \
	ADDQ        DX, SI

#define BILINEAR(above, below, at) \
	BETWEEN(below);               \
	VSUBPS      above, below, Y2; \
	VFMADD231PS Y15, Y2, above;   \
	VMOVUPS     above, at(DI)

TEXT ·bilinearAVX2(SB), NOSPLIT, $0-32
	MOVQ         dst+0(FP), DI
	MOVQ         src+8(FP), SI
	MOVQ         stride+16(FP), DX
	SHLQ         $2, DX
	VBROADCASTSS fx+24(FP), Y14
	VBROADCASTSS fy+28(FP), Y15
	BETWEEN(Y0)
	BILINEAR(Y0, Y1, 0)
	BILINEAR(Y1, Y0, 32)
	BILINEAR(Y0, Y1, 64)
	BILINEAR(Y1, Y0, 96)
	BILINEAR(Y0, Y1, 128)
	BILINEAR(Y1, Y0, 160)
	BILINEAR(Y0, Y1, 192)
	BILINEAR(Y1, Y0, 224)
	VZEROUPPER
	RET

// TOTAL adds up all of Y0 and Y1 in the lowest part of X0.
#define TOTAL \
	VADDPS       Y1, Y0, Y0; \
	VEXTRACTF128 $1, Y0, X1; \
	VADDPS       X1, X0, X0; \
	VMOVHLPS     X0, X0, X1; \
	VADDPS       X1, X0, X0; \
	VMOVSHDUP    X0, X1;     \
	VADDSS       X1, X0, X0

#define SUBTRACT(at, sum) \
	VMOVUPS     at(DI), Y2;     \
	VSUBPS      at(SI), Y2, Y2; \
	VMOVUPS     Y2, at(DI);     \
	VFMADD231PS Y2, Y2, sum

TEXT ·subtractAVX2(SB), NOSPLIT, $0-20
	MOVQ   a+0(FP), DI
	MOVQ   b+8(FP), SI
	VXORPS Y0, Y0, Y0
	VXORPS Y1, Y1, Y1
	SUBTRACT(0, Y0)
	SUBTRACT(32, Y1)
	SUBTRACT(64, Y0)
	SUBTRACT(96, Y1)
	SUBTRACT(128, Y0)
	SUBTRACT(160, Y1)
	SUBTRACT(192, Y0)
	SUBTRACT(224, Y1)
	TOTAL
	VMOVSS X0, ret+16(FP)
	VZEROUPPER
	RET

#define DOT(at, sum) \
	VMOVUPS     at(DI), Y2; \
	VFMADD231PS at(SI), Y2, sum

TEXT ·dotAVX2(SB), NOSPLIT, $0-20
	MOVQ   a+0(FP), DI
	MOVQ   b+8(FP), SI
	VXORPS Y0, Y0, Y0
	VXORPS Y1, Y1, Y1
	DOT(0, Y0)
	DOT(32, Y1)
	DOT(64, Y0)
	DOT(96, Y1)
	DOT(128, Y0)
	DOT(160, Y1)
	DOT(192, Y0)
	DOT(224, Y1)
	TOTAL
	VMOVSS X0, ret+16(FP)
	VZEROUPPER
	RET

// ACROSS sets r to the row at SI, filtered by Y8 to Y11, and goes to the next row.
#define ACROSS(r) \
	VMULPS      (SI), Y8, r;    \
	VFMADD231PS 4(SI), Y9, r;   \
	VFMADD231PS 8(SI), Y10, r;  \
	VFMADD231PS 12(SI), Y11, r; \
	ADDQ        R9, SI

// It goes down one strip of 8 columns after another, with the last four filtered rows in Y0 to Y3.
TEXT ·blendAVX2(SB), NOSPLIT, $0-72
	MOVQ         dstStride+8(FP), R8
	MOVQ         srcStride+24(FP), R9
	SHLQ         $2, R8
	SHLQ         $2, R9
	MOVQ         columns+32(FP), R10
	MOVQ         rows+48(FP), R11
	MOVQ         h+56(FP), R12
	MOVQ         by+64(FP), AX
	VBROADCASTSS (AX), Y8
	VBROADCASTSS 4(AX), Y9
	VBROADCASTSS 8(AX), Y10
	VBROADCASTSS 12(AX), Y11
	VBROADCASTSS 16(AX), Y12
	VBROADCASTSS 20(AX), Y13
	VBROADCASTSS 24(AX), Y14
	VBROADCASTSS 28(AX), Y15
	XORQ         BX, BX

strip:
	MOVQ    dst+0(FP), DI
	MOVQ    src+16(FP), SI
	LEAQ    (DI)(BX*4), DI
	LEAQ    (SI)(BX*4), SI
	VMOVUPS (R10)(BX*4), Y7
	ACROSS(Y0)
	ACROSS(Y1)
	ACROSS(Y2)
	XORQ    CX, CX

row:
	ACROSS(Y3)
	VMULPS       Y0, Y12, Y4
	VFMADD231PS  Y1, Y13, Y4
	VFMADD231PS  Y2, Y14, Y4
	VFMADD231PS  Y3, Y15, Y4
	VBROADCASTSS (R11)(CX*4), Y5
	VMULPS       Y7, Y5, Y5
	VFMADD213PS  (DI), Y5, Y4
	VMOVUPS      Y4, (DI)
	VMOVAPS      Y1, Y0
	VMOVAPS      Y2, Y1
	VMOVAPS      Y3, Y2
	ADDQ         R8, DI
	INCQ         CX
	CMPQ         CX, R12
	JLT          row

	ADDQ $8, BX
	CMPQ BX, w+40(FP)
	JLT  strip
	VZEROUPPER
	RET

TEXT ·mixAVX2(SB), NOSPLIT, $0-32
	MOVQ         dst+0(FP), DI
	MOVQ         n+8(FP), CX
	MOVQ         rows+16(FP), AX
	MOVQ         (AX), R8
	MOVQ         24(AX), R9
	MOVQ         48(AX), R10
	MOVQ         72(AX), R11
	MOVQ         96(AX), R12
	MOVQ         120(AX), R13
	MOVQ         w+24(FP), AX
	VBROADCASTSS (AX), Y8
	VBROADCASTSS 4(AX), Y9
	VBROADCASTSS 8(AX), Y10
	VBROADCASTSS 12(AX), Y11
	VBROADCASTSS 16(AX), Y12
	VBROADCASTSS 20(AX), Y13
	XORQ         BX, BX

next:
	VMULPS      (R8)(BX*4), Y8, Y0
	VFMADD231PS (R9)(BX*4), Y9, Y0
	VFMADD231PS (R10)(BX*4), Y10, Y0
	VFMADD231PS (R11)(BX*4), Y11, Y0
	VFMADD231PS (R12)(BX*4), Y12, Y0
	VFMADD231PS (R13)(BX*4), Y13, Y0
	VMOVUPS     Y0, (DI)(BX*4)
	ADDQ        $8, BX
	CMPQ        BX, CX
	JLT         next
	VZEROUPPER
	RET

TEXT ·halveAVX2(SB), NOSPLIT, $0-32
	MOVQ         dst+0(FP), DI
	MOVQ         n+8(FP), CX
	MOVQ         a+16(FP), SI
	MOVQ         b+24(FP), DX
	MOVL         $0x3e800000, AX // 0.25
	VMOVD        AX, X3
	VBROADCASTSS X3, Y3
	XORQ         BX, BX

next:
	VMOVUPS (SI)(BX*8), Y0
	VMOVUPS 32(SI)(BX*8), Y1
	VADDPS  (DX)(BX*8), Y0, Y0
	VADDPS  32(DX)(BX*8), Y1, Y1
	VHADDPS Y1, Y0, Y0
	VPERMPD $0xd8, Y0, Y0        // The sums come out interleaved by halves.
	VMULPS  Y3, Y0, Y0
	VMOVUPS Y0, (DI)(BX*4)
	ADDQ    $8, BX
	CMPQ    BX, CX
	JLT     next
	VZEROUPPER
	RET

TEXT ·roundAVX2(SB), NOSPLIT, $0-24
	MOVQ         dst+0(FP), DI
	MOVQ         n+8(FP), CX
	MOVQ         src+16(FP), SI
	MOVL         $0x3f000000, AX // 0.5
	VMOVD        AX, X3
	VBROADCASTSS X3, Y3
	XORQ         BX, BX

next:
	VADDPS       (SI)(BX*4), Y3, Y0
	VCVTTPS2DQ   Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPACKSSDW    X1, X0, X0
	VPACKUSWB    X0, X0, X0
	VMOVQ        X0, (DI)(BX*1)
	ADDQ         $8, BX
	CMPQ         BX, CX
	JLT          next
	VZEROUPPER
	RET

// WIDEN is the body of the two functions below, which differ in how they load eight samples.
#define WIDEN(LOAD, SIZE) \
	SHLQ $2, R8 \
rows: \
	XORQ AX, AX \
columns: \
	LOAD      (SI)(AX*SIZE), Y0 \
	VCVTDQ2PS Y0, Y0 \
	VSUBPS    Y1, Y0, Y0 \
	VMULPS    Y2, Y0, Y0 \
	VMOVUPS   Y0, (DI)(AX*4) \
	ADDQ      $8, AX \
	CMPQ      AX, CX \
	JLT       columns \
	ADDQ      R8, DI \
	LEAQ      (SI)(R9*SIZE), SI \
	DECQ      DX \
	JNZ       rows \
	VZEROUPPER

// func widen8AVX2(dst *float32, dstStride int, src *byte, srcStride, w, h int, bias, gain float32)
TEXT ·widen8AVX2(SB), NOSPLIT, $0-56
	MOVQ         dst+0(FP), DI
	MOVQ         dstStride+8(FP), R8
	MOVQ         src+16(FP), SI
	MOVQ         srcStride+24(FP), R9
	MOVQ         w+32(FP), CX
	MOVQ         h+40(FP), DX
	VBROADCASTSS bias+48(FP), Y1
	VBROADCASTSS gain+52(FP), Y2
	WIDEN(VPMOVZXBD, 1)
	RET

// func widen16AVX2(dst *float32, dstStride int, src *byte, srcStride, w, h int, bias, gain float32)
TEXT ·widen16AVX2(SB), NOSPLIT, $0-56
	MOVQ         dst+0(FP), DI
	MOVQ         dstStride+8(FP), R8
	MOVQ         src+16(FP), SI
	MOVQ         srcStride+24(FP), R9
	MOVQ         w+32(FP), CX
	MOVQ         h+40(FP), DX
	VBROADCASTSS bias+48(FP), Y1
	VBROADCASTSS gain+52(FP), Y2
	WIDEN(VPMOVZXWD, 2)
	RET
