/* When gathered records are let go, in what order, and how waiting reads are ordered. */
#include <stdlib.h>

#include "store/read/elevator.h"
#include "store/spindle.h"
#include "store/write/gather.h"

#define ITEM_BYTES (MIB + sizeof(struct pending))

static struct gather gather;
static struct list ready;
static struct blob chunk = { .size = MIB };
static uint64_t limit_bytes;
static int64_t now_ms;

static const struct title video = { 1, 2 };

static void add(struct title title, uint64_t segment, uint64_t part)
{
	struct store_order order = spindle_order(title, segment, part);
	struct pending *item = malloc(sizeof(*item));

	*item = (struct pending){ .key = rig_key(spindle_record(title, segment, part)),
				  .sequence = STORE_NO_SEQUENCE,
				  .blob = &chunk,
				  .series = order.series,
				  .number = order.number,
				  .object = order.object,
				  .part = part,
				  .onward.rest_bytes = (uint32_t)order.rest_bytes };
	gather_add(&gather, item, limit_bytes, now_ms, &ready);
}

static void add_segment(struct title title, uint64_t segment)
{
	for (uint64_t part = 0; part <= title.chunks; part++)
		add(title, segment, part);
}

static void pass(int64_t ms)
{
	for (int64_t end_ms = now_ms + ms; now_ms < end_ms; now_ms += 10)
		gather_release(&gather, now_ms, &ready);
}

static size_t take_ready(void)
{
	size_t count = 0;

	for (struct list *link; (link = list_pop(&ready)); count++)
		free(CONTAINER_OF(link, struct pending, link));
	return count;
}

/* Takes a segment from the front of what was let go, and returns the link of its last chunk. */
static struct record_link expect_segment(uint64_t segment)
{
	struct record_link link;

	for (uint64_t part = 0; part <= video.chunks; part++) {
		assert_false(list_is_empty(&ready));

		struct pending *item = CONTAINER_OF(list_pop(&ready), struct pending, link);

		assert_int_equal(item->object, spindle_record(video, segment, 0));
		assert_int_equal(item->part, part);
		link = item->onward;
		free(item);
	}
	return link;
}

static void segments_are_put_in_order_with_each_head_before_its_body(void **state)
{
	struct store_key next = rig_key(spindle_record(video, 2, 0));

	(void)state;
	for (uint64_t part = 1; part <= 3; part++) {
		add(video, 2, part % 3);
		add(video, 1, part % 3);
	}
	pass(1100);

	struct record_link link = expect_segment(1);

	assert_memory_equal(&link.next, &next, sizeof(next));
	link = expect_segment(2);
	assert_false(link_has_next(&link));
}

static void a_full_run_ends_between_objects_and_links_to_the_next(void **state)
{
	struct store_key next = rig_key(spindle_record(video, 5, 0));
	struct record_link link;

	(void)state;
	for (uint64_t segment = 0; segment < 5; segment++)
		add_segment(video, segment);
	add(video, 5, 0);
	assert_int_equal(take_ready(), 0);
	add(video, 6, 0);
	for (uint64_t segment = 0; segment < 5; segment++)
		link = expect_segment(segment);
	assert_memory_equal(&link.next, &next, sizeof(next));
	assert_int_equal(take_ready(), 0);
}

static void a_fill_at_playing_speed_is_waited_for_but_never_for_long(void **state)
{
	const struct title film = { 1, 100 };

	(void)state;
	add(film, 0, 0);
	pass(4000);
	assert_int_equal(take_ready(), 1);
	for (uint64_t part = 1; part <= 5; part++) {
		add(film, 0, part);
		pass(4000);
	}
	assert_int_equal(take_ready(), 0);
	add(film, 0, 6);
	assert_int_equal(take_ready(), 5);
	pass(14000);
	assert_int_equal(take_ready(), 1);

	add(film, 0, 7);
	pass(9000);
	add(film, 0, 8);
	pass(10000);
	add(film, 0, 9);
	pass(10900);
	assert_int_equal(take_ready(), 0);
	pass(400);
	assert_int_equal(take_ready(), 3);
	pass(5000);
	assert_int_equal(gather.series_count, 0);
}

static void small_objects_and_hurried_ones_wait_a_second_at_most(void **state)
{
	const struct title images = { 2, 0 };

	(void)state;
	add_segment(video, 0);
	add_segment(images, 0);
	pass(5000);
	assert_int_equal(take_ready(), 4);
	add_segment(video, 1);
	add_segment(images, 1);
	pass(1010);
	assert_int_equal(take_ready(), 1);
	gather_hurry(&gather, video.name, now_ms);
	pass(1010);
	assert_int_equal(take_ready(), 3);
}

static void memory_is_bounded_however_many_series_there_are(void **state)
{
	size_t count = 0;

	(void)state;
	limit_bytes = 64 * ITEM_BYTES;
	for (uint64_t name = 1; name <= 5000; name++) {
		add((struct title){ name, 2 }, 0, 1);
		count += take_ready();
	}
	assert_int_equal(count, 5000 - 64);
	limit_bytes = UINT64_MAX;
	for (uint64_t name = 5001; name <= 10000; name++)
		add((struct title){ name, 2 }, 0, 1);
	assert_int_equal(gather.series_count, 2048);
}

static void a_read_that_the_sweep_keeps_passing_is_served_at_its_deadline(void **state)
{
	struct elevator elevator = { .position = 100 };
	struct elevator_request behind = { .offset = 50 }, ahead;

	(void)state;
	list_init(&elevator.requests);
	list_append(&elevator.requests, &behind.link);
	for (now_ms = 0; now_ms <= ELEVATOR_DEADLINE_MS; now_ms += 10) {
		ahead = (struct elevator_request){ .offset = elevator.position + 1,
						   .since_ms = now_ms };
		list_append(&elevator.requests, &ahead.link);

		struct elevator_request *chosen = elevator_choose(&elevator, now_ms);

		assert_ptr_equal(chosen, now_ms < ELEVATOR_DEADLINE_MS ? &ahead : &behind);
		elevator_take(&elevator, chosen, now_ms);
	}
}

static int setup(void **state)
{
	(void)state;
	gather_init(&gather);
	list_init(&ready);
	limit_bytes = GIB;
	now_ms = 1000;
	return 0;
}

static int teardown(void **state)
{
	(void)state;
	gather_release(&gather, INT64_MAX, &ready);
	take_ready();
	return gather.bytes || gather.series_count || gather.holding_count;
}

#define GATHER_TEST(test) cmocka_unit_test_setup_teardown(test, setup, teardown)

int main(void)
{
	const struct CMUnitTest tests[] = {
		GATHER_TEST(segments_are_put_in_order_with_each_head_before_its_body),
		GATHER_TEST(a_full_run_ends_between_objects_and_links_to_the_next),
		GATHER_TEST(a_fill_at_playing_speed_is_waited_for_but_never_for_long),
		GATHER_TEST(small_objects_and_hurried_ones_wait_a_second_at_most),
		GATHER_TEST(memory_is_bounded_however_many_series_there_are),
		GATHER_TEST(a_read_that_the_sweep_keeps_passing_is_served_at_its_deadline),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
