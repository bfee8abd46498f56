/* Which addresses lead to this node. A mirror's clients often resolve its hosts to just those. */
#pragma once

#include "net/address.h"

/* Before any fetch, or after the last. It borrows the list. */
void origin_self_set(const struct address *listeners, size_t count);

/* Whether a connection to the address would reach one of the listeners. Any thread. */
bool origin_self_has(const struct address *address);
