#include "zone/access/pacer.h"

/* A response is woken this often, and may save up this much while its client is not reading. */
#define STEP_MS 50
#define MAX_SAVED_MS 250

struct pacer {
	struct body body, *source;
	struct task wake;
	struct timer timer;
	uint64_t bytes_per_s;
	uint64_t free_bytes; /* still to go before the limit applies */
	uint64_t credit; /* in thousandths of a byte, which makes slow rates exact */
	int64_t credited_ms;
};

static void wake_consumer(struct task *task)
{
	body_wake(&CONTAINER_OF(task, struct pacer, wake)->body);
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct pacer *pacer = CONTAINER_OF(body, struct pacer, body);
	uint64_t elapsed_ms = (uint64_t)MIN(loop_now_ms() - pacer->credited_ms, MAX_SAVED_MS);
	uint64_t step = pacer->bytes_per_s * STEP_MS;

	pacer->credited_ms = loop_now_ms();
	pacer->credit = MIN(pacer->credit + pacer->bytes_per_s * elapsed_ms,
			    pacer->bytes_per_s * MAX_SAVED_MS);
	if (pacer->free_bytes)
		return body_peek(pacer->source, MIN(limit, pacer->free_bytes), piece);

	/* Waiting for half a step at least keeps the writes large. */
	if (pacer->credit < step / 2) {
		timer_start(&pacer->timer, (int64_t)((step - pacer->credit) / pacer->bytes_per_s));
		return BODY_WAIT;
	}
	return body_peek(pacer->source, MIN(limit, pacer->credit / 1000), piece);
}

static void consume(struct body *body, size_t count)
{
	struct pacer *pacer = CONTAINER_OF(body, struct pacer, body);

	if (pacer->free_bytes)
		pacer->free_bytes -= count;
	else
		pacer->credit -= (uint64_t)count * 1000;
	body_consume(pacer->source, count);
}

struct body *pacer_start(struct pacer **pacer, const struct zone_limits *limits,
			 struct body *source, struct arena *arena)
{
	*pacer = NULL;
	if (!source || !limits->bandwidth_bytes_per_s)
		return source;

	struct pacer *made = arena_allocate(arena, sizeof(*made));

	if (!made)
		return NULL;
	*made = (struct pacer){
		.body = { .peek = peek, .consume = consume },
		.source = source,
		.bytes_per_s = limits->bandwidth_bytes_per_s,
		.free_bytes = limits->bandwidth_after_bytes,
		.credit = limits->bandwidth_bytes_per_s * STEP_MS,
		.credited_ms = loop_now_ms(),
	};
	task_init(&made->wake, wake_consumer);
	timer_init(&made->timer, &made->wake);
	source->consumer = &made->wake;
	*pacer = made;
	return &made->body;
}

void pacer_stop(struct pacer *pacer)
{
	if (!pacer)
		return;
	pacer->source->consumer = NULL;
	timer_stop(&pacer->timer);
	task_cancel(&pacer->wake);
}
