#include "net/wheel.h"

#define DIGIT_BITS 6
#define EXPIRED (-1)

void timer_init(struct timer *timer, struct task *task)
{
	*timer = (struct timer){ .task = task };
	list_init(&timer->link);
}

void timer_stop(struct timer *timer)
{
	list_remove(&timer->link);
	timer->deadline_ms = 0;
}

bool timer_has_expired(const struct timer *timer)
{
	return timer->deadline_ms == EXPIRED;
}

void wheel_init(struct wheel *wheel, int64_t now_ms)
{
	wheel->time_ms = now_ms;
	for (size_t level = 0; level < WHEEL_LEVELS; level++) {
		wheel->occupied[level] = 0;
		for (size_t slot = 0; slot < WHEEL_SLOTS; slot++)
			list_init(&wheel->slots[level][slot]);
	}
}

static void insert(struct wheel *wheel, struct timer *timer)
{
	uint64_t differing = (uint64_t)(timer->deadline_ms ^ wheel->time_ms) | 1;
	int level = (63 - __builtin_clzll(differing)) / DIGIT_BITS;
	int64_t slot = (timer->deadline_ms >> (level * DIGIT_BITS)) % WHEEL_SLOTS;

	assert(level < WHEEL_LEVELS);
	list_append(&wheel->slots[level][slot], &timer->link);
	wheel->occupied[level] |= (uint64_t)1 << slot;
}

void wheel_set(struct wheel *wheel, struct timer *timer, int64_t deadline_ms)
{
	/* A postponed timer stays where it is, and is moved when its slot comes up. */
	bool postponed = !list_is_empty(&timer->link) && deadline_ms >= timer->deadline_ms;

	timer->deadline_ms = MAX(deadline_ms, wheel->time_ms);
	if (postponed)
		return;
	list_remove(&timer->link);
	insert(wheel, timer);
}

static struct list *first_slot(struct wheel *wheel, int64_t *start_ms)
{
	for (int level = 0; level < WHEEL_LEVELS; level++) {
		uint64_t *occupied = &wheel->occupied[level];
		int64_t slot_ms = (int64_t)1 << (level * DIGIT_BITS);

		for (; *occupied; *occupied &= *occupied - 1) {
			int slot = __builtin_ctzll(*occupied);

			if (list_is_empty(&wheel->slots[level][slot]))
				continue;
			*start_ms = (wheel->time_ms & -(slot_ms * WHEEL_SLOTS)) + slot * slot_ms;
			return &wheel->slots[level][slot];
		}
	}
	*start_ms = WHEEL_NEVER;
	return NULL;
}

int64_t wheel_next_ms(struct wheel *wheel)
{
	int64_t start_ms;

	first_slot(wheel, &start_ms);
	return start_ms;
}

void wheel_advance(struct wheel *wheel, int64_t now_ms)
{
	struct list *slot, *link;
	int64_t start_ms;

	while ((slot = first_slot(wheel, &start_ms)) && start_ms <= now_ms) {
		wheel->time_ms = start_ms;
		while ((link = list_pop(slot))) {
			struct timer *timer = CONTAINER_OF(link, struct timer, link);

			if (timer->deadline_ms > start_ms) {
				insert(wheel, timer);
			} else {
				timer->deadline_ms = EXPIRED;
				task_schedule(timer->task);
			}
		}
	}
	wheel->time_ms = now_ms;
}
