/* POST /v1/reload. Files are read on a helper thread, so that other calls go on. */
#include "control/call.h"
#include "control/part.h"

struct reload {
	struct offload_job job;
	struct task done;
	struct control_call *call;
	struct node_reload_report report;
	struct error error;
	bool succeeded;
};

static void work(struct offload_job *job)
{
	struct reload *reload = CONTAINER_OF(job, struct reload, job);

	reload->succeeded =
		node_reload(reload->call->service->node, &reload->report, &reload->error);
}

static void report(struct task *done)
{
	struct reload *reload = CONTAINER_OF(done, struct reload, done);
	const char *needs_restart = reload->report.needs_restart.text;

	if (reload->succeeded)
		control_reply(reload->call, 200,
			      json_pack("{sI sI ss?}", "generation",
					(json_int_t)reload->report.generation, "zone_count",
					(json_int_t)reload->report.zone_count, "needs_restart",
					*needs_restart ? needs_restart : NULL));
	else
		control_reply_fault(reload->call, CONTROL_REJECTED, "%s", reload->error.text);
	control_call_resume(reload->call);
}

void control_reload(struct control_call *call)
{
	struct reload *reload = control_call_keep(call, sizeof(*reload), NULL);

	if (!reload)
		return;
	reload->call = call;
	task_init(&reload->done, report);
	control_call_suspend(call);
	offload_submit(call->service->offload, &reload->job, work, &reload->done);
}
