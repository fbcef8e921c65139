/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The module as Kamailio sees it: parameters, functions, RPC and processes. Every decision is in Rust. */

#include <string.h>

#include "core/cfg/cfg_struct.h"
#include "core/kemi.h"
#include "core/mem/shm_mem.h"
#include "core/mod_fix.h"
#include "core/parser/parse_from.h"
#include "core/parser/parse_to.h"
#include "core/pt.h"
#include "core/rpc.h"
#include "core/rpc_lookup.h"
#include "core/socket_info.h"
#include "core/sr_module.h"

#include "mcx.h"
#include "mcx_services.h"

MODULE_VERSION

static str config_file = STR_NULL;
static int takes_sip;
static const str none = STR_NULL;

static int is_third_party_register(sip_msg_t *msg)
{
	if(msg->REQ_METHOD != METHOD_REGISTER || parse_from_header(msg) < 0 || parse_to_header(msg) < 0)
		return 0;
	return !STR_EQ(get_from(msg)->uri, get_to(msg)->uri);
}

static int handle(sip_msg_t *msg, str identity)
{
	if(msg->first_line.type != SIP_REQUEST)
		return -1;
	return mcx_request(msg, (str){msg->buf, msg->len}, *GET_RURI(msg),
			(str){(char *)msg->rcv.src_ip.u.addr, msg->rcv.src_ip.len}, is_third_party_register(msg), identity);
}

static int ki_handle(sip_msg_t *msg)
{
	return handle(msg, none);
}

static int ki_handle_as(sip_msg_t *msg, str *identity)
{
	/* An identity that is unset must not fall back on the header. */
	return handle(msg, identity->s ? *identity : (str){"", 0});
}

static int ki_in_coverage(sip_msg_t *msg, str *user)
{
	return mcx_report(*user, none, 0);
}

static int ki_affiliated(sip_msg_t *msg, str *user, str *group)
{
	return group->s ? mcx_report(*user, *group, 1) : -1;
}

static int ki_deaffiliated(sip_msg_t *msg, str *user, str *group)
{
	return group->s ? mcx_report(*user, *group, 0) : -1;
}

static int value(sip_msg_t *msg, char *parameter, str *text)
{
	return fixup_get_svalue(msg, (gparam_t *)parameter, text) == 0;
}

static int w_handle(sip_msg_t *msg, char *p1, char *p2)
{
	return ki_handle(msg);
}

static int w_handle_as(sip_msg_t *msg, char *p1, char *p2)
{
	str identity;
	return handle(msg, value(msg, p1, &identity) && identity.s ? identity : (str){"", 0});
}

static int w_in_coverage(sip_msg_t *msg, char *p1, char *p2)
{
	str user;
	return value(msg, p1, &user) ? ki_in_coverage(msg, &user) : -1;
}

static int w_affiliated(sip_msg_t *msg, char *p1, char *p2)
{
	str user, group;
	return value(msg, p1, &user) && value(msg, p2, &group) ? ki_affiliated(msg, &user, &group) : -1;
}

static int w_deaffiliated(sip_msg_t *msg, char *p1, char *p2)
{
	str user, group;
	return value(msg, p1, &user) && value(msg, p2, &group) ? ki_deaffiliated(msg, &user, &group) : -1;
}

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

static void run_rpc(rpc_t *rpc, void *context, const char *command, str argument)
{
	mcx_rpc_call_t here = {rpc, context, NULL, NULL}, *later = delay(rpc, context);
	mcx_rpc(later ? later : &here, command, argument, later != NULL);
}

static void rpc_swap(rpc_t *rpc, void *context)
{
	str file;
	if(rpc->scan(context, "S", &file) < 1)
		rpc->fault(context, 400, "name the component's file");
	else
		run_rpc(rpc, context, "swap", file);
}

#define PLAIN_RPC(command)                              \
	static void rpc_##command(rpc_t *rpc, void *context) \
	{                                                   \
		run_rpc(rpc, context, #command, none);          \
	}
PLAIN_RPC(rollback)
PLAIN_RPC(reload)
PLAIN_RPC(status)
PLAIN_RPC(alerts)

static rpc_export_t rpc_commands[] = {
		{"mcx.swap", rpc_swap, (const char *[]){"Check a component, and have it take every later event", 0}, RET_ARRAY},
		{"mcx.rollback", rpc_rollback, (const char *[]){"Return to the component before this one", 0}, RET_ARRAY},
		{"mcx.reload", rpc_reload, (const char *[]){"Load the documents and the settings again", 0}, RET_ARRAY},
		{"mcx.status", rpc_status, (const char *[]){"The component, and what each worker runs", 0}, RET_ARRAY},
		{"mcx.alerts", rpc_alerts, (const char *[]){"The standing alerts", 0}, RET_ARRAY}, {0, 0, 0, 0}};

static int mod_init(void)
{
	if(config_file.len <= 0) {
		LM_ERR("the config parameter is not set\n");
		return -1;
	}
	if(mcx_load_services() < 0 || rpc_register_array(rpc_commands) != 0)
		return -1;
	register_procs(1);
	cfg_register_child(1);
	return mcx_configure(&mcx_services, config_file);
}

/* Where peers reach us, unless the configuration says. */
static int install(void)
{
	char contact[512];
	struct socket_info *first = get_first_socket();
	if(!first)
		return mcx_install(none);
	str host = first->useinfo.name.len ? first->useinfo.name : first->address_str;
	int port = first->useinfo.port_no ? first->useinfo.port_no : first->port_no;
	int is_bare_ipv6 = memchr(host.s, ':', host.len) && host.s[0] != '[';
	snprintf(contact, sizeof(contact), "sip:%s%.*s%s:%d%s%s", is_bare_ipv6 ? "[" : "", host.len, host.s,
			is_bare_ipv6 ? "]" : "", port, first->proto == PROTO_UDP ? "" : ";transport=",
			first->proto == PROTO_UDP ? "" : get_proto_name(first->proto));
	return mcx_install((str){contact, strlen(contact)});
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

static cmd_export_t commands[] = {
		{"mcx_handle", (cmd_function)w_handle, 0, 0, 0, REQUEST_ROUTE},
		{"mcx_handle", (cmd_function)w_handle_as, 1, fixup_spve_null, fixup_free_spve_null, REQUEST_ROUTE},
		{"mcx_handle_as", (cmd_function)w_handle_as, 1, fixup_spve_null, fixup_free_spve_null, REQUEST_ROUTE},
		{"mcx_in_coverage", (cmd_function)w_in_coverage, 1, fixup_spve_null, fixup_free_spve_null, ANY_ROUTE},
		{"mcx_affiliated", (cmd_function)w_affiliated, 2, fixup_spve_spve, fixup_free_spve_spve, ANY_ROUTE},
		{"mcx_deaffiliated", (cmd_function)w_deaffiliated, 2, fixup_spve_spve, fixup_free_spve_spve, ANY_ROUTE},
		{0, 0, 0, 0, 0, 0}};

static param_export_t parameters[] = {{"config", PARAM_STR, &config_file}, {0, 0, 0}};

struct module_exports exports = {.name = "mcx",
		.dlflags = DEFAULT_DLFLAGS,
		.cmds = commands,
		.params = parameters,
		.init_mod_f = mod_init,
		.init_child_f = child_init};

#define KEMI(name, ...) {str_init("mcx"), str_init(#name), SR_KEMIP_INT, ki_##name, {__VA_ARGS__}}
static sr_kemi_t kemi_functions[] = {KEMI(handle, SR_KEMIP_NONE), KEMI(handle_as, SR_KEMIP_STR),
		KEMI(in_coverage, SR_KEMIP_STR), KEMI(affiliated, SR_KEMIP_STR, SR_KEMIP_STR),
		KEMI(deaffiliated, SR_KEMIP_STR, SR_KEMIP_STR), {STR_NULL, STR_NULL, 0, NULL, {0}}};

int mod_register(char *path, int *dlflags, void *p1, void *p2)
{
	sr_kemi_modules_add(kemi_functions);
	return 0;
}
