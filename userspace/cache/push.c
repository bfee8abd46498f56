/* Stores a response that the operator provides. */
#include "cache/transaction.h"

static void await_stored(struct cache_transaction *transaction)
{
	struct cache_request *request = transaction->request;
	struct fill_progress progress = fill_watch(&transaction->fill);

	transaction->step = await_stored;
	if (progress.state == FILL_UNSHARED)
		transaction_reply(request, 422, progress.why_unstored,
				  arena_printf(request->arena, "such a response is not stored (%s)",
					       progress.why_unstored)
					  .data);
	else if (progress.state == FILL_FAILED)
		transaction_reply(request, 400, progress.failure.token, "the body was cut short");
	else if (progress.state == FILL_SETTLED && !progress.stored)
		transaction_reply(request, 507, "not-stored",
				  "no disk took the object, or it was purged meanwhile");
	else if (progress.state == FILL_SETTLED)
		transaction_reply(request, 201, "stored", "the object is stored");
}

void cache_request_put(struct cache *cache, struct cache_request *request,
		       const struct http_response *response)
{
	struct cache_transaction *transaction = transaction_create(cache, request);

	if (transaction) {
		struct fill_order order = transaction_order(transaction, FILL_PUSH);

		order.pushed = response;
		if (!request->arena->overflowed && fill_start_alone(&order, &transaction->fill)) {
			await_stored(transaction);
			return;
		}
	}
	transaction_run_out_of_memory(request);
}
