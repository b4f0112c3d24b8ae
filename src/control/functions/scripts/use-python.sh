if [ -f "$skylift_job/python" ]; then skylift_python=$(<"$skylift_job/python"); else skylift_python=$(skylift_find_python) || exit; fi
if [ -f "${skylift_python%/bin/*}/pyvenv.cfg" ]; then
  export VIRTUAL_ENV=${skylift_python%/bin/*}
  PATH=$VIRTUAL_ENV/bin:$PATH
fi
[ ! -d "$skylift_job/site/bin" ] || PATH=$skylift_job/site/bin:$PATH
# A Python that starts before this folder is there, such as a Ray worker, would never look in it again.
[ -z "$skylift_version" ] || [ -d "$skylift_job/modules/0" ] || mkdir -p "$skylift_job/modules/0"
export PYTHONPATH=${skylift_version:+$skylift_runtime:$skylift_job/modules/0:}$skylift_job/site${PYTHONPATH:+:$PYTHONPATH}
