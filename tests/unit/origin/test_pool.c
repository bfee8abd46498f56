#include <setjmp.h>
#include <stdarg.h>
#include <sys/socket.h>
#include <unistd.h>

#include "origin/pool.h"

#include <cmocka.h>

static struct loop *loop;
static struct origin *origin;
static struct task stop;
static int far_end;
static bool timers_run_out_at_once;

void __real_timer_start(struct timer *timer, int64_t delay_ms);
void __wrap_timer_start(struct timer *timer, int64_t delay_ms);

void __wrap_timer_start(struct timer *timer, int64_t delay_ms)
{
	__real_timer_start(timer, timers_run_out_at_once ? 1 : delay_ms);
}

static void stop_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

static int set_up(void **state)
{
	const char *url = "http://127.0.0.1";
	struct origin_options options = { .urls = &url, .url_count = 1, .max_connections = 1 };
	struct error error;

	(void)state;
	loop = loop_create(&error);
	origin = origin_group_create(&options, &error)->origins;
	task_init(&stop, stop_loop);
	far_end = -1;
	return 0;
}

static int tear_down(void **state)
{
	(void)state;
	origin_thread_finish();
	assert_int_equal(origin->connections, 0);
	assert_int_equal(origin->queued, 0);
	origin_group_drop(origin->group);
	close(far_end);
	loop_destroy(loop);
	return 0;
}

static void start(struct origin_permit *permit)
{
	assert_int_equal(origin_permit_start(permit, origin, INT64_MAX, &stop), ORIGIN_FAULT_NONE);
}

static struct stream *start_connected(struct origin_permit *permit)
{
	struct address peer = { .any.sa_family = AF_UNIX };
	int ends[2];

	start(permit);
	assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends), 0);
	far_end = ends[1];
	permit->stream = stream_accept(ends[0], &peer, NULL, NULL, &stop);
	return permit->stream;
}

static void a_returned_connection_is_reused_unless_it_idled_too_long(void **state)
{
	struct origin_permit permit;
	struct stream *stream = start_connected(&permit);

	(void)state;
	origin_permit_return(&permit);
	start(&permit);
	assert_ptr_equal(permit.stream, stream);
	origin_permit_return(&permit);
	assert_int_equal(origin_permit_start(&permit, origin, 0, &stop), ORIGIN_FAULT_NONE);
	assert_true(permit.granted);
	assert_null(permit.stream);
	origin_permit_close(&permit, STREAM_RESET);
}

static void an_idle_connection_expires(void **state)
{
	struct origin_permit permit;

	(void)state;
	start_connected(&permit);
	timers_run_out_at_once = true;
	origin_permit_return(&permit);
	timers_run_out_at_once = false;
	assert_int_equal(origin->connections, 1);
	for (int64_t end_ms = loop_now_ms() + 20000; origin->connections; loop_run()) {
		assert_true(loop_now_ms() < end_ms);
		task_yield(&stop);
	}
}

static void an_old_connection_is_not_kept(void **state)
{
	struct origin_permit permit;

	(void)state;
	start_connected(&permit);
	permit.opened_ms -= 600000;
	origin_permit_return(&permit);
	assert_int_equal(origin->connections, 0);
}

static void waiters_are_served_in_order_and_may_leave(void **state)
{
	struct origin_permit holder, leaver, first, second;
	struct stream *stream = start_connected(&holder);

	(void)state;
	start(&leaver);
	start(&first);
	start(&second);
	origin_permit_close(&leaver, STREAM_RESET);
	origin_permit_return(&holder);
	assert_ptr_equal(first.stream, stream);
	assert_false(second.granted);
	origin_permit_close(&first, STREAM_RESET);
	assert_true(second.granted);
	assert_null(second.stream);
	origin_permit_close(&second, STREAM_RESET);
}

static void the_queue_is_bounded(void **state)
{
	static struct origin_permit permits[1 + ORIGIN_MAX_QUEUED], extra;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(permits); i++)
		start(&permits[i]);
	assert_int_equal(origin_permit_start(&extra, origin, 0, &stop), ORIGIN_FAULT_LIMIT);
	for (size_t i = 0; i < ARRAY_LENGTH(permits); i++)
		origin_permit_close(&permits[i], STREAM_RESET);
}

/* Takes the only slot on a loop of its own, then sends the wakeup. */
static void *take_slot(void *done)
{
	struct error error;
	struct loop *own = loop_create(&error);
	struct origin_permit permit;
	struct task granted;

	task_init(&granted, stop_loop);
	origin_permit_start(&permit, origin, INT64_MAX, &granted);
	while (!permit.granted)
		loop_run();
	origin_permit_close(&permit, STREAM_RESET);
	loop_destroy(own);
	wakeup_send(done);
	return NULL;
}

static void an_idle_connection_yields_to_another_thread(void **state)
{
	struct origin_permit permit;
	struct wakeup done;
	struct timer before_idle_timeout;
	pthread_t thread;

	(void)state;
	start_connected(&permit);
	origin_permit_return(&permit);
	task_cancel(&stop);
	wakeup_init(&done, &stop);
	timer_init(&before_idle_timeout, &stop);
	timer_start(&before_idle_timeout, 20000);
	pthread_create(&thread, NULL, take_slot, &done);
	loop_run();
	assert_false(timer_has_expired(&before_idle_timeout));
	timer_stop(&before_idle_timeout);
	pthread_join(thread, NULL);
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_returned_connection_is_reused_unless_it_idled_too_long),
		TEST(an_idle_connection_expires),
		TEST(an_old_connection_is_not_kept),
		TEST(waiters_are_served_in_order_and_may_leave),
		TEST(the_queue_is_bounded),
		TEST(an_idle_connection_yields_to_another_thread),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
