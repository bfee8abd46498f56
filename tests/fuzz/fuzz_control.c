/* What the control plane reads, and the smaller formats. The first byte says which. */
#include "control/parts.h"

void fuzz_start(void)
{
	api_start();
	feeds_start();
	bundles_start();
}

void fuzz_one(struct slice input, struct arena *arena)
{
	switch (fuzz_take_byte(&input)) {
#define X(letter, name) \
	case letter:    \
		return try_##name(input, arena);
		CONTROL_PARTS(X)
#undef X
	default:
		return;
	}
}
