/*
 * Carries on a response that has lost its object: the origin now gives the file another validator,
 * or cannot be asked for the rest. The file is fetched afresh, and the response goes on only if the
 * bytes that were sent are the same in that version. The client then has exactly that version.
 */
#pragma once

#include "cache/transaction.h"

/* The step of a transaction whose response has begun. */
void resume_wake_body(struct cache_transaction *transaction);
