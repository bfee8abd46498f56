#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "net/offload.h"
#include "net/rig.h"
#include "net/wheel.h"

static void a_task_runs_once_however_often_it_is_scheduled(void **state)
{
	struct rig_task kept, cancelled;

	(void)state;
	task_schedule(rig_task_init(&kept));
	task_schedule(&kept.task);
	task_schedule(rig_task_init(&cancelled));
	task_cancel(&cancelled.task);
	assert_int_equal(kept.runs, 0);
	rig_turn();
	assert_int_equal(kept.runs, 1);
	assert_int_equal(cancelled.runs, 0);
}

/* A task that writes its letter in the trail, and then schedules others. */
struct step {
	struct task task;
	char letter;
	const char *next, *urgent;
};

static struct step steps[26];
static char trail[32];

static struct task *step_of(char letter)
{
	return &steps[letter - 'a'].task;
}

static void run_step(struct task *task)
{
	const struct step *step = CONTAINER_OF(task, struct step, task);

	trail[strlen(trail)] = step->letter;
	for (const char *letter = step->next; letter && *letter; letter++)
		task_schedule(step_of(*letter));
	if (step->urgent)
		task_schedule_first(step_of(*step->urgent));
}

static void wake_steps(struct operation *operation, int result, unsigned flags)
{
	(void)operation, (void)result, (void)flags;
	for (const char *letter = "abc"; *letter; letter++)
		task_schedule(step_of(*letter));
}

/* One turn, in which "y" has yielded and a completion wakes "a", "b" and "c". */
static void expect_order(const struct step *script, const char *order)
{
	struct operation operation = { wake_steps };

	memset(trail, 0, sizeof(trail));
	for (size_t i = 0; i < ARRAY_LENGTH(steps); i++) {
		steps[i] = (struct step){ .letter = (char)('a' + i) };
		for (const struct step *line = script; line->letter; line++)
			if (line->letter == steps[i].letter)
				steps[i] = *line;
		task_init(&steps[i].task, run_step);
	}
	task_yield(step_of('y'));
	io_uring_prep_nop(loop_prepare(&operation));
	rig_turn();
	assert_string_equal(trail, order);
}

static void what_a_task_schedules_runs_before_the_next_that_was_woken(void **state)
{
	static const struct step script[] = { { .letter = 'a', .next = "de" },
					      { .letter = 'd', .next = "f" },
					      { .letter = 'b', .next = "d" },
					      { .letter = 'y', .next = "z" },
					      { .letter = 0 } };

	(void)state;
	expect_order(script, "adefbdfcyz");
}

static void a_woken_task_keeps_its_place_unless_it_is_put_first(void **state)
{
	(void)state;
	expect_order((struct step[2]){ { .letter = 'a', .next = "ycd" } }, "adbcy");
	expect_order((struct step[2]){ { .letter = 'a', .next = "d", .urgent = "c" } }, "acdby");
}

static unsigned completions;

static void count_completion(struct operation *operation, int result, unsigned flags)
{
	(void)operation, (void)result, (void)flags;
	completions++;
}

static void yield_until_completed(struct task *task)
{
	if (completions)
		loop_stop();
	else
		task_yield(task);
}

static void a_task_that_yields_lets_completions_in(void **state)
{
	struct operation operation = { count_completion };
	struct task task;

	(void)state;
	completions = 0;
	task_init(&task, yield_until_completed);
	task_schedule(&task);
	io_uring_prep_nop(loop_prepare(&operation));
	loop_run();
	assert_int_equal(completions, 1);
}

static void more_operations_than_the_rings_hold_all_complete(void **state)
{
	struct operation operation = { count_completion };

	(void)state;
	completions = 0;
	for (int i = 0; i < 10000; i++)
		io_uring_prep_nop(loop_prepare(&operation));
	rig_run_until(completions == 10000);
}

static void destroying_waits_for_operations(void **state)
{
	struct __kernel_timespec delay = { .tv_nsec = 5000000 };
	struct operation operation = { count_completion };

	completions = 0;
	io_uring_prep_timeout(loop_prepare(&operation), &delay, 0, 0);
	rig_tear_down(state);
	assert_int_equal(completions, 1);
	assert_null(loop_current());
}

static void stop(struct task *task)
{
	(void)task;
	loop_stop();
}

static void a_timer_wakes_a_sleeping_loop(void **state)
{
	int64_t start_ms = loop_now_ms();
	struct timer timer;
	struct task task;

	(void)state;
	task_init(&task, stop);
	timer_init(&timer, &task);
	timer_start(&timer, 70);
	assert_false(timer_has_expired(&timer));
	loop_run();
	assert_true(clock_monotonic_ms() >= start_ms + 70);
	assert_true(timer_has_expired(&timer));
	timer_stop(&timer);
	assert_false(timer_has_expired(&timer));
}

/* Starts, restarts and stops at every scale of time, against a plain array of deadlines. */
static void timers_expire_exactly_when_due(void **state)
{
	static struct wheel wheel;
	struct timer timers[64];
	int64_t due_ms[ARRAY_LENGTH(timers)], now_ms = 123456789;
	struct rig_task owner;
	unsigned seed = 1;

	(void)state;
	wheel_init(&wheel, now_ms);
	for (size_t i = 0; i < ARRAY_LENGTH(timers); i++) {
		timer_init(&timers[i], rig_task_init(&owner));
		due_ms[i] = WHEEL_NEVER;
	}
	for (int round = 0; round < 50000; round++) {
		size_t chosen = (size_t)rand_r(&seed) % ARRAY_LENGTH(timers);

		due_ms[chosen] = now_ms + (rand_r(&seed) >> rand_r(&seed) % 31);
		wheel_set(&wheel, &timers[chosen], due_ms[chosen]);
		if (round % 7 == 0) {
			timer_stop(&timers[chosen]);
			due_ms[chosen] = WHEEL_NEVER;
		}
		now_ms += rand_r(&seed) >> (8 + rand_r(&seed) % 23);
		wheel_advance(&wheel, now_ms);
		assert_true(wheel_next_ms(&wheel) > now_ms);
		for (size_t i = 0; i < ARRAY_LENGTH(timers); i++) {
			assert_int_equal(timer_has_expired(&timers[i]), due_ms[i] <= now_ms);
			assert_true(due_ms[i] <= now_ms || wheel_next_ms(&wheel) <= due_ms[i]);
		}
	}
	for (size_t i = 0; i < ARRAY_LENGTH(timers); i++)
		timer_stop(&timers[i]);
	assert_true(wheel_next_ms(&wheel) == WHEEL_NEVER);
	task_cancel(&owner.task);
}

static void *send_wakeup(void *wakeup)
{
	wakeup_send(wakeup);
	return NULL;
}

static void another_thread_wakes_the_loop_again_and_again(void **state)
{
	struct wakeup wakeup;
	struct task task;
	pthread_t thread;

	(void)state;
	task_init(&task, stop);
	wakeup_init(&wakeup, &task);
	for (int i = 0; i < 20; i++) {
		assert_int_equal(pthread_create(&thread, NULL, send_wakeup, &wakeup), 0);
		loop_run();
		pthread_join(thread, NULL);
	}
}

static void a_cancelled_wakeup_schedules_nothing(void **state)
{
	struct rig_task counter;
	struct wakeup wakeup;
	pthread_t thread;

	(void)state;
	wakeup_init(&wakeup, rig_task_init(&counter));
	pthread_create(&thread, NULL, send_wakeup, &wakeup);
	pthread_join(thread, NULL);
	wakeup_cancel(&wakeup);
	rig_turn();
	assert_int_equal(counter.runs, 0);
}

struct job {
	struct offload_job job;
	struct rig_task done;
	bool ran_off_loop;
};

static void work(struct offload_job *job)
{
	CONTAINER_OF(job, struct job, job)->ran_off_loop = !loop_current();
}

static void offloaded_jobs_run_elsewhere_and_report_back(void **state)
{
	struct error error;
	struct offload *offload = offload_create(2, &error);
	struct job jobs[50] = { 0 };

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(jobs); i++)
		offload_submit(offload, &jobs[i].job, work, rig_task_init(&jobs[i].done));
	offload_destroy(offload);
	for (size_t i = 0; i < ARRAY_LENGTH(jobs); i++) {
		rig_run_until(jobs[i].done.runs == 1);
		assert_true(jobs[i].ran_off_loop);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		rig_test(a_task_runs_once_however_often_it_is_scheduled),
		rig_test(what_a_task_schedules_runs_before_the_next_that_was_woken),
		rig_test(a_woken_task_keeps_its_place_unless_it_is_put_first),
		rig_test(a_task_that_yields_lets_completions_in),
		rig_test(more_operations_than_the_rings_hold_all_complete),
		cmocka_unit_test_setup(destroying_waits_for_operations, rig_set_up),
		rig_test(a_timer_wakes_a_sleeping_loop),
		rig_test(timers_expire_exactly_when_due),
		rig_test(another_thread_wakes_the_loop_again_and_again),
		rig_test(a_cancelled_wakeup_schedules_nothing),
		rig_test(offloaded_jobs_run_elsewhere_and_report_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
