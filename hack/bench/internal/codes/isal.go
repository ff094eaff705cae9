//go:build linux && isal

package codes

/*
#cgo LDFLAGS: -lisal
#include <isa-l.h>

// Shards are named by offset, as Go may not pass C an array of its pointers.
static void product(unsigned char *block, long *offsets, int size, int in, int out, unsigned char *tables, int times) {
	unsigned char *shards[64];
	for (int i = 0; i < in + out; i++)
		shards[i] = block + offsets[i];
	while (times--)
		ec_encode_data(size, in, out, tables, shards, shards + in);
}
*/
import "C"

import (
	"errors"
	"fmt"

	"github.com/apprfs/apprfs/coder"
)

var isalVersion = fmt.Sprintf("%d.%d", C.ISAL_MAJOR_VERSION, C.ISAL_MINOR_VERSION)

// isalJob returns ISA-L's way to encode a stripe (lost is 0) or to rebuild its
// first lost shards. The tables are built beforehand, and the loop runs in C,
// so that neither counts against it.
func isalJob(spec coder.Spec, lost int) (job, error) {
	k, m := spec.Data, spec.Parity
	matrix := make([]C.uchar, (k+m)*k)
	C.gf_gen_cauchy1_matrix(&matrix[0], C.int(k+m), C.int(k))
	rows, outputs := matrix[k*k:], m
	if lost > 0 {
		rows, outputs = make([]C.uchar, k*k), lost
		if C.gf_invert_matrix(&matrix[lost*k], &rows[0], C.int(k)) != 0 {
			return nil, errors.New("ISA-L cannot invert its matrix")
		}
	}
	tables := make([]C.uchar, 32*k*outputs)
	C.ec_init_tables(C.int(k), C.int(outputs), &rows[0], &tables[0])
	offsets := make([]C.long, k+outputs)
	for i := range offsets {
		shard := i + lost
		if lost > 0 && i >= k {
			shard = i - k
		}
		offsets[i] = C.long(shard * stride)
	}
	return func(times int) error {
		C.product((*C.uchar)(&block[0]), &offsets[0], shardSize, C.int(k), C.int(outputs), &tables[0], C.int(times))
		return nil
	}, nil
}
