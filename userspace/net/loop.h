/*
 * One thread's event loop over one io_uring. Unless a comment says otherwise, a function here acts
 * on the calling thread's loop, and an object is used only on the thread that initialised it.
 * Callbacks run from the loop, never from inside the call that asked for them.
 */
#pragma once

#include <liburing.h>

#include "base/error.h"
#include "base/list.h"

struct loop;

/* Makes the calling thread's loop. */
struct loop *loop_create(struct error *error);

/* Waits for operations still in the kernel, runs what they schedule, then frees the loop. */
void loop_destroy(struct loop *loop);

/* NULL on a thread without one. */
struct loop *loop_current(void);

/* Runs until loop_stop(); it may be run again afterwards. */
void loop_run(void);
void loop_stop(void);

/* Monotonic time at the start of this turn of the loop. */
int64_t loop_now_ms(void);

/* Work to do soon. Scheduling a task that is already scheduled does nothing. */
struct task {
	struct list link;
	void (*run)(struct task *task);
};

void task_init(struct task *task, void (*run)(struct task *task));

/*
 * Runs before the loop next enters the kernel. From a task, that is ahead of the others that this
 * turn's events woke, so a task that waits for one of those must yield.
 */
void task_schedule(struct task *task);

/* The same, but ahead of the tasks that are scheduled already. */
void task_schedule_first(struct task *task);

/* Runs after the loop has next looked for I/O: how long work gives others a turn. */
void task_yield(struct task *task);
void task_cancel(struct task *task);

/* Runs last in loop_destroy(), to free what a module keeps for each thread. */
void loop_at_destroy(struct task *task);

/* Schedules a task after a delay. Starting, restarting and stopping take constant time. */
struct timer {
	struct list link;
	int64_t deadline_ms;
	struct task *task;
};

void timer_init(struct timer *timer, struct task *task);
void timer_start(struct timer *timer, int64_t delay_ms);

/* Does not cancel the task if the timer has already scheduled it. */
void timer_stop(struct timer *timer);

/* It ran out, and has not been started or stopped since. */
bool timer_has_expired(const struct timer *timer);

/* Schedules a task from another thread. */
struct wakeup {
	struct list link;
	struct loop *loop;
	struct task *task;
};

void wakeup_init(struct wakeup *wakeup, struct task *task);

/* From any thread. It does not touch the wakeup after the task may have run. */
void wakeup_send(struct wakeup *wakeup);

/* Once no thread can send any more. Does not cancel the task if it is already scheduled. */
void wakeup_cancel(struct wakeup *wakeup);

/* An io_uring request. It must outlive its last completion. */
struct operation {
	void (*complete)(struct operation *operation, int result, unsigned flags);
};

/*
 * An entry for io_uring_prep_*(), never NULL. It is submitted by the end of this turn. With a NULL
 * operation the result is ignored.
 */
struct io_uring_sqe *loop_prepare(struct operation *operation);

/* Asks the kernel to end it early; its completion still arrives. */
void loop_cancel(struct operation *operation);

/* For io_uring_register_*(). */
struct io_uring *loop_ring(void);
