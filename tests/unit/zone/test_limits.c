#include <pthread.h>

#include "zone/access/limiter.h"
#include "zone/access/pacer.h"
#include "zone/support.h"

#define SECOND_US 1000000LL
#define THREAD_COUNT 4

static int64_t wait_us(const struct zone *zone, const char *client, int64_t now_us)
{
	struct ip ip;

	assert_true(ip_parse(&ip, slice_from_string(client)));
	return limiter_wait_us(zone, &ip, now_us);
}

static void test_a_burst_and_then_the_rate(void **state)
{
	const struct zone *zone = zone_with("limits: {request_rate: 2/s, request_burst: 3}");

	(void)state;
	for (int i = 0; i < 3; i++)
		assert_int_equal(wait_us(zone, "192.0.2.1", 0), 0);
	assert_int_equal(wait_us(zone, "192.0.2.1", 0), SECOND_US / 2);
	assert_int_equal(wait_us(zone, "192.0.2.1", SECOND_US / 2 - 1), 1);
	assert_int_equal(wait_us(zone, "192.0.2.1", SECOND_US / 2), 0);
	assert_int_equal(wait_us(zone, "192.0.2.1", SECOND_US / 2), SECOND_US / 2);
	assert_int_equal(wait_us(zone, "192.0.2.2", SECOND_US / 2), 0);
	for (int i = 0; i < 4; i++)
		assert_int_equal(wait_us(zone, "192.0.2.1", 60 * SECOND_US) > 0, i == 3);
}

static void test_a_client_is_a_zone_and_an_ipv6_network(void **state)
{
	const struct zone *zone = zone_with("limits: {request_rate: 1/m}");
	struct zone other = *zone;

	(void)state;
	other.name = SLICE("b");
	assert_int_equal(wait_us(zone, "2001:db8::1", 0), 0);
	assert_int_equal(wait_us(zone, "2001:db8::2", 0), 60 * SECOND_US);
	assert_int_equal(wait_us(zone, "2001:db8:0:1::1", 0), 0);
	assert_int_equal(wait_us(&other, "2001:db8::1", 0), 0);
}

static void test_a_crowd_does_not_free_a_heavy_client(void **state)
{
	const struct zone *zone = zone_with("limits: {request_rate: 10/m}");

	(void)state;
	for (int i = 0; i < 10; i++)
		assert_int_equal(wait_us(zone, "192.0.2.1", 0), 0);
	for (uint32_t i = 0; i < 1000000; i++) {
		struct ip stranger = { .version = 6 };

		memcpy(stranger.bytes, &i, sizeof(i));
		assert_int_equal(limiter_wait_us(zone, &stranger, 0), 0);
	}
	assert_true(wait_us(zone, "192.0.2.1", 0) > 0);
}

static atomic_uint admitted;

static void *ask_often(void *zone)
{
	for (int i = 0; i < 1000; i++)
		admitted += !limiter_wait_us(zone, &(struct ip){ .version = 4 }, 0);
	return NULL;
}

static void test_threads_share_one_allowance(void **state)
{
	const struct zone *zone = zone_with("limits: {request_rate: 1500/h}");
	pthread_t threads[THREAD_COUNT];

	(void)state;
	for (size_t i = 0; i < THREAD_COUNT; i++)
		assert_int_equal(pthread_create(&threads[i], NULL, ask_often, (void *)zone), 0);
	for (size_t i = 0; i < THREAD_COUNT; i++)
		pthread_join(threads[i], NULL);
	assert_int_equal(admitted, 1500);
}

struct download {
	struct task task;
	struct body *body;
	int64_t started_ms;
	size_t received, before_first_wait;
	bool too_fast;
};

/* The zone below: 3,000 bytes free, and then 100 each millisecond, up to a step ahead. */
static void pull(struct task *task)
{
	struct download *download = CONTAINER_OF(task, struct download, task);
	size_t allowed = 3000 + 100 * (size_t)(loop_now_ms() - download->started_ms + 50);
	struct body_piece piece;
	enum body_status status;

	while ((status = body_peek(download->body, 4096, &piece)) == BODY_READY) {
		body_consume(download->body, piece.length);
		download->received += piece.length;
	}
	download->too_fast |= download->received > allowed;
	download->before_first_wait = download->before_first_wait ?: download->received;
	if (status != BODY_WAIT)
		loop_stop();
}

static void test_a_paced_body_is_whole_and_never_ahead_of_its_rate(void **state)
{
	static const char bytes[20000];
	const struct zone *zone = zone_with("limits: {bandwidth: 100kB/s, bandwidth_after: 3kB}");
	struct error error;
	struct loop *loop = loop_create(&error);
	struct memory_body memory;
	struct body *source = memory_body_init(&memory, slice_make(bytes, sizeof(bytes)), NULL);
	struct download download = { .started_ms = loop_now_ms() };
	struct pacer *pacer;

	(void)state;
	assert_ptr_equal(pacer_start(&pacer, &zone_with("")->limits, source, scratch()), source);
	download.body = pacer_start(&pacer, &zone->limits, source, scratch());
	download.body->consumer = &download.task;
	task_init(&download.task, pull);
	task_schedule(&download.task);
	loop_run();
	pacer_stop(pacer);
	loop_destroy(loop);
	assert_int_equal(download.received, sizeof(bytes));
	assert_true(download.before_first_wait > 5000);
	assert_false(download.too_fast);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_a_burst_and_then_the_rate),
		ZONE_TEST(test_a_client_is_a_zone_and_an_ipv6_network),
		ZONE_TEST(test_threads_share_one_allowance),
		ZONE_TEST(test_a_crowd_does_not_free_a_heavy_client),
		ZONE_TEST(test_a_paced_body_is_whole_and_never_ahead_of_its_rate),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
