/* Counts the memory that each of many holders takes out of one budget. All on one thread. */
#pragma once

#include "base/macros.h"

struct budget {
	size_t used_bytes, limit_bytes;

	/* Called from inside a charge that leaves it overdrawn, so it must free nothing. */
	void (*overdrawn)(struct budget *budget);
};

struct account {
	struct budget *budget; /* or NULL */
	size_t bytes;
};

/* Something that took `former_bytes` now takes `bytes`. A NULL account is ignored. */
static inline void account_change(struct account *account, size_t former_bytes, size_t bytes)
{
	if (!account)
		return;

	struct budget *budget = account->budget;

	account->bytes += bytes - former_bytes;
	if (!budget)
		return;
	budget->used_bytes += bytes - former_bytes;
	if (budget->used_bytes > budget->limit_bytes && bytes > former_bytes)
		budget->overdrawn(budget);
}

/* The same for something whose size is remembered in `*noted_bytes`. */
static inline void account_update(struct account *account, size_t *noted_bytes, size_t bytes)
{
	size_t former_bytes = *noted_bytes;

	*noted_bytes = bytes;
	account_change(account, former_bytes, bytes);
}

/* The budget stops counting it. */
static inline void account_write_off(struct account *account)
{
	if (account->budget)
		account->budget->used_bytes -= account->bytes;
	account->budget = NULL;
}
