/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Requests that go over a connection with no transaction of tm's, and their responses. */

#include "core/cfg_core.h"
#include "core/events.h"
#include "core/forward.h"
#include "core/msg_translator.h"
#include "core/route.h"
#include "core/script_cb.h"
#include "core/sr_module.h"
#include "modules/tm/ut.h"

#include "mcx_internal.h"

static const str via_name = str_init("Via: ");
static struct dest_info selected;

static str own_branch(sip_msg_t *msg)
{
	static const str start = str_init(MCX_STATELESS_BRANCH);
	str branch = msg->via1 && msg->via1->branch ? msg->via1->branch->value : (str)STR_NULL;
	if(branch.len <= start.len || memcmp(branch.s, start.s, start.len) != 0)
		return (str)STR_NULL;
	return branch;
}

/* Before the script, whose reply_route may drop whatever tm does not know. */
static int note_response(sip_msg_t *msg, unsigned int flags, void *unused)
{
	str branch = own_branch(msg);
	if(branch.s)
		mcx_responded_statelessly(branch, msg->REPLY_STATUS);
	return 1;
}

int mcx_watch_responses(void)
{
	return register_script_cb(note_response, PRE_SCRIPT_CB | ONREPLY_CB, NULL);
}

int mcx_keep_response(sip_msg_t *msg)
{
	return own_branch(msg).s == NULL;
}

/* A script or a module that sees or changes each request as it leaves needs them one by one, from tm. */
int mcx_may_skip_tm(void)
{
	modparam_t type;
	const str *callback = find_param_export(find_module_by_name("tm"), "event_callback", PARAM_STR, &type);
	if(route_lookup(&event_rt, "tm:local-request") >= 0 || (callback && callback->len > 0))
		return 0;
#ifdef USE_DNS_FAILOVER
	if(cfg_get(core, core_cfg, use_dns_failover))
		return 0;
#endif
	return !sr_event_enabled(SREV_NET_DATA_OUT) && !sr_event_enabled(SREV_NET_DATA_SENT);
}

str mcx_select_connection(str hop)
{
	static mcx_uri_t room;
	struct hostport sent_by = {&default_global_address, &default_global_port};
	unsigned int length;
	if(mcx_find_connection(hop).state != MCX_TCP_OPEN)
		return (str)STR_NULL;
#ifdef USE_DNS_FAILOVER
	int is_found = uri2dst(NULL, &selected, NULL, &hop, PROTO_NONE) != NULL;
#else
	int is_found = uri2dst(&selected, NULL, &hop, PROTO_NONE) != NULL;
#endif
	if(!is_found || !selected.send_sock || (selected.proto != PROTO_TCP && selected.proto != PROTO_TLS))
		return (str)STR_NULL;
	char *line = via_builder(&length, NULL, &selected, NULL, NULL, &sent_by);
	if(!line)
		return (str)STR_NULL;
	str via = {length < sizeof(room.text) ? room.text : NULL, length - via_name.len - CRLF_LEN};
	if(via.s)
		memcpy(via.s, line + via_name.len, via.len);
	pkg_free(line);
	return via;
}

/* A failure ends the connection, and that is noticed. */
void mcx_write(str requests)
{
	msg_send(&selected, requests.s, requests.len);
}
