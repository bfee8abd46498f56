#include "store/read/elevator.h"

/* Under overload all are overdue, and order by age alone would slow the disk further. */
#define SWEPT_BETWEEN_OVERDUE 3

static struct elevator_request *overdue(const struct elevator *elevator, int64_t now_ms)
{
	if (list_is_empty(&elevator->requests) || elevator->swept < SWEPT_BETWEEN_OVERDUE)
		return NULL;

	struct elevator_request *oldest =
		CONTAINER_OF(elevator->requests.next, struct elevator_request, link);

	return now_ms - oldest->since_ms >= ELEVATOR_DEADLINE_MS ? oldest : NULL;
}

struct elevator_request *elevator_choose(const struct elevator *elevator, int64_t now_ms)
{
	struct elevator_request *best = overdue(elevator, now_ms);

	if (best)
		return best;
	list_for_each(link, &elevator->requests) {
		struct elevator_request *request =
			CONTAINER_OF(link, struct elevator_request, link);

		/* What lies behind the position wraps around, to the largest distances. */
		if (!best ||
		    request->offset - elevator->position < best->offset - elevator->position)
			best = request;
	}
	return best;
}

void elevator_take(struct elevator *elevator, struct elevator_request *request, int64_t now_ms)
{
	assert(request);
	elevator->swept = request == overdue(elevator, now_ms)
				  ? 0
				  : MIN(elevator->swept + 1, SWEPT_BETWEEN_OVERDUE);
	elevator->position = request->offset;
	list_remove(&request->link);
}
