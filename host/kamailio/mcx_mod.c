/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The module as Kamailio sees it: parameters, RPC and processes. Every decision is in Rust. */

#include "core/cfg/cfg_struct.h"
#include "core/globals.h"
#include "core/mem/shm_mem.h"
#include "core/pt.h"
#include "core/rpc.h"
#include "core/rpc_lookup.h"
#include "core/socket_info.h"
#include "core/sr_module.h"
#include "core/tcp_options.h"

#include "mcx_internal.h"

MODULE_VERSION

/* An INVITE with SDP, a location and keys can pass the default of 16 KB. */
#define LARGE_REQUEST_BYTES 65536
/* With room for a reason that was typed without quotes. */
#define MAX_RPC_ARGUMENTS 64

static str config_file = STR_NULL;
static int route_by_script, peers_only;
static int takes_sip;
static const str none = STR_NULL;

/* RPC over HTTP runs in a SIP worker, which must neither wait for the store nor compile. */
static mcx_rpc_call_t *delay(rpc_t *rpc, void *context)
{
	if(!takes_sip || !rpc->capabilities || !(rpc->capabilities(context) & RPC_DELAYED_REPLY))
		return NULL;
	mcx_rpc_call_t *call = shm_malloc(sizeof(*call));
	rpc_delayed_ctx_t *delayed = call ? rpc->delayed_ctx_new(context) : NULL;
	if(delayed) {
		*call = (mcx_rpc_call_t){&delayed->rpc, delayed->reply_ctx, NULL, delayed};
		return call;
	}
	if(call)
		shm_free(call);
	return NULL;
}

/* It takes at least the `required` arguments, which `usage` names. */
static void run_rpc(rpc_t *rpc, void *context, const char *command, int required, const char *usage)
{
	str arguments[MAX_RPC_ARGUMENTS];
	int count = 0;
	/* The dot takes a number as text, since kamcmd sends a name such as 7001 as one. */
	while(required > 0 && count < MAX_RPC_ARGUMENTS && rpc->scan(context, "*.S", &arguments[count]) == 1)
		count++;
	if(count < required) {
		rpc->fault(context, 400, "%s", usage);
		return;
	}
	mcx_rpc_call_t here = {rpc, context, NULL, NULL}, *later = delay(rpc, context);
	mcx_rpc(later ? later : &here, command, arguments, count, later != NULL);
}

#define RPC(command, required, usage)                     \
	static void rpc_##command(rpc_t *rpc, void *context)  \
	{                                                     \
		run_rpc(rpc, context, #command, required, usage); \
	}
RPC(swap, 1, "name the component's file")
RPC(rollback, 0, "")
RPC(reload, 0, "")
RPC(status, 0, "")
RPC(alerts, 0, "")
RPC(acknowledge, 2, "give USER BY [GROUP [SERVICE [REASON]]]")
RPC(cancel, 2, "give USER BY [GROUP [SERVICE [REASON]]]")
RPC(end_emergency, 2, "give GROUP BY [SERVICE [REASON]]")

static rpc_export_t rpc_commands[] = {
		{"mcx.swap", rpc_swap, (const char *[]){"Check a component, and have it take every later event", 0}, RET_ARRAY},
		{"mcx.rollback", rpc_rollback, (const char *[]){"Return to the component before this one", 0}, RET_ARRAY},
		{"mcx.reload", rpc_reload, (const char *[]){"Load the documents and the settings again", 0}, RET_ARRAY},
		{"mcx.status", rpc_status, (const char *[]){"The component, and what each worker runs", 0}, RET_ARRAY},
		{"mcx.alerts", rpc_alerts, (const char *[]){"The standing alerts", 0}, RET_ARRAY},
		{"mcx.acknowledge", rpc_acknowledge, (const char *[]){"Take charge of a user's alert", 0}, RET_ARRAY},
		{"mcx.cancel", rpc_cancel, (const char *[]){"Cancel a user's alert", 0}, RET_ARRAY},
		{"mcx.end_emergency", rpc_end_emergency, (const char *[]){"End a group's emergency", 0}, RET_ARRAY},
		{0, 0, 0, 0}};

static int mod_init(void)
{
	if(config_file.len <= 0) {
		LM_ERR("the config parameter is not set\n");
		return -1;
	}
	if(mcx_load_services() < 0 || mcx_watch_responses() < 0 || rpc_register_array(rpc_commands) != 0)
		return -1;
	register_procs(1);
	cfg_register_child(1);
	return mcx_configure(&mcx_services, config_file);
}

static int install(void)
{
	mcx_uri_t contact, hop;
	unsigned int read_buffer = cfg_get(tcp, tcp_cfg, rd_buf_size);
	if(tcp_listen && !tcp_disable && read_buffer < LARGE_REQUEST_BYTES)
		LM_WARN("Kamailio drops a TCP request of more than %u bytes with no reply; set tcp_rd_buf_size=%d\n",
				read_buffer, LARGE_REQUEST_BYTES);
	return mcx_install(mcx_default_contact(&contact), route_by_script ? mcx_scripts_hop(&hop) : none,
			!peers_only && mcx_may_trust_subscribers());
}

static int start_own_process(void)
{
	int pid = fork_process(PROC_TIMER, "mcx engine", 1);
	if(pid != 0)
		return pid < 0 ? -1 : 0;
	if(cfg_child_init())
		return -1;
	for(;;) {
		cfg_update();
		mcx_step();
	}
}

static int child_init(int rank)
{
	/* Privileges have been dropped by now, so the store's files get the right owner. */
	if(rank == PROC_INIT)
		return install();
	if(rank == PROC_MAIN)
		return start_own_process();
	takes_sip = rank > 0;
	if(takes_sip)
		mcx_start_worker();
	return 0;
}

static param_export_t parameters[] = {{"config", PARAM_STR, &config_file},
		{"route_by_script", PARAM_INT, &route_by_script}, {"peers_only", PARAM_INT, &peers_only}, {0, 0, 0}};

struct module_exports exports = {.name = "mcx",
		.dlflags = DEFAULT_DLFLAGS,
		.cmds = mcx_commands,
		.params = parameters,
		.response_f = mcx_keep_response,
		.init_mod_f = mod_init,
		.init_child_f = child_init};

int mod_register(char *path, int *dlflags, void *p1, void *p2)
{
	sr_kemi_modules_add(mcx_kemi_functions);
	return 0;
}
